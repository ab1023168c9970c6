import json
from collections import Counter
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rich.filesize import decimal
from typer import Argument, Option

import factory
from factory.cli.flags import with_flags
from factory.cli.options import (
    Channel,
    Current,
    Dt,
    Force,
    Holding,
    Json,
    Junction,
    Plot,
    Settings,
    Sweeps,
    Units,
    check_plot,
    overrides,
    parse_sweeps,
    print_table,
)
from factory.recipe.source import is_a_fit
from factory.support import outputs
from factory.support.errors import FactoryError, listing
from factory.support.progress import log

if TYPE_CHECKING:
    from factory.recordings import Recording

_STOPPED = timedelta(minutes=10)


def inspect(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="PATH...",
            help="A dataset, a cell model, a morphology, or a cell's recordings or their folder.",
        ),
    ],
    as_json: Json = False,
    plot: Plot = None,
    sweeps: Sweeps = None,
    channel: Channel = None,
    units: Units = None,
    dt: Dt = None,
    junction_potential: Junction = 0.0,
    current: Current = None,
    clamp: Annotated[
        str, Option(metavar="current|voltage", help="Which of a recording's sweeps to read.")
    ] = "current",
    holding: Holding = None,
    settings: Settings = None,
    check: Annotated[
        bool,
        Option("--check", help="Compare a cell model, or a recipe's cells, with plain NEURON."),
    ] = False,
    force: Force = False,
) -> None:
    """Summarise a dataset, a cell model, a morphology or a recording."""
    from factory.cells.morphology.reading import MORPHOLOGY_READERS
    from factory.dataset.recognition import names_a_dataset
    from factory.recordings import READERS
    from factory.recordings.formats.registry import unread_format

    check_plot(plot)
    outputs.check_output(plot, outputs.plot("inspect"), paths, force)
    if check:
        if len(paths) > 1 or plot:
            raise FactoryError("--check takes one model or recipe, and draws no plot.")
        _check(paths[0], overrides(settings), as_json)
        return
    if len(paths) == 1 and is_a_fit(paths[0]):
        raise FactoryError(f"{paths[0]} is a fit. Its report.html and fit.json say what it found.")
    if len(paths) == 1 and _is_a_model(paths[0], overrides(settings)):
        _model(paths[0], overrides(settings), as_json, plot)
        return
    if settings:
        raise FactoryError(f"--set applies only to a cell model, and {paths[0]} is not one.")
    for path in paths:
        if not path.exists():
            raise FactoryError(f"{path} does not exist.")
        is_morphology = path.is_file() and path.suffix.lower() in MORPHOLOGY_READERS
        if len(paths) > 1 and (is_morphology or names_a_dataset(path)):
            raise FactoryError(f"{path} is not a recording, so it must be inspected alone.")
    if names_a_dataset(path):
        _dataset(path, as_json, plot)
    elif is_morphology:
        _morphology(path, as_json, plot)
    elif len(paths) > 1 or path.is_dir() or path.suffix.lower() in READERS or unread_format(path):
        recording = factory.read_recording(
            paths,
            sweeps=parse_sweeps(sweeps),
            channel=channel,
            units=units,
            dt=dt,
            junction_potential=junction_potential,
            current=current,
            clamp=clamp,
            holding=holding,
        )
        _recording(recording, as_json, plot)
    else:
        endings = ", ".join([*MORPHOLOGY_READERS, *READERS])
        raise FactoryError(f"{path} is not a dataset's folder, nor a file that ends in {endings}.")


def _is_a_model(path: Path, keys: dict[str, Any]) -> bool:
    """Inspecting a model runs it, so scripts beside data count only if a cell's key is set."""
    from factory.cells.recognition import holds_recordings, names_a_model
    from factory.dataset.layout import INDEX_NAME, SHARD_FOLDER

    is_stored = any((path / name).exists() for name in (INDEX_NAME, SHARD_FOLDER, "run.json"))
    if is_stored or not names_a_model(path):
        return False
    if any(key.startswith("cell.") for key in keys) or not holds_recordings(path):
        return True
    if path.is_file():
        raise FactoryError(
            f"{path} holds recordings. Unpack it, and name their folder or a model's script."
        )
    log.info(f"{path} is read as recordings. To inspect the model in it, name its script.")
    return False


def outcome_lines(summary: dict[str, Any]) -> list[str]:
    from factory.dataset.audit_findings import count_disagreements

    counts = ", ".join(f"{count:,} {name}" for name, count in summary["status"].items() if count)
    lines = [f"Rows: {summary['rows']:,} ({counts})"]
    lines += [f"  {count:,}: {reason}" for reason, count in summary["reasons"].items()]
    if summary["bytes_per_sample"]:
        lines.append(
            f"Size: {decimal(summary['bytes'])}, {summary['bytes_per_sample']:.2f} bytes per "
            f"sample, shards: {summary['shards']}"
        )
    audit = summary["audit"]
    lines.append(f"Engine: {summary['engine']}; rows audited in NEURON: {audit['rows']}")
    if disagreements := count_disagreements(audit):
        lines.append(f"  {disagreements}")
    if random := audit.get("rows_by_statistics"):
        lines.append(
            f"  {random} are random, and were compared by their statistics over many seeds"
        )
    where = " between spikes, from the reduced cell to the whole" if audit.get("reduced") else ""
    for name, found in audit.get("signals", {}).items():
        lines.append(
            f"  RMS difference in {name}{where}: median {found['median_rms']:.2g}, "
            f"worst {found['worst_rms']:.2g} {found['units']}"
        )
    if replay := audit.get("replay"):
        lines += [
            f"  {replay['cells']:,} cells were given their recorded input again",
            "  RMS difference in their voltage between spikes: median {median:.2g}, "
            "worst {worst:.2g} mV".format(**replay["voltage_rms_mv"]),
            "  In their part of the potential: median {median:.2%}, worst {worst:.2%}".format(
                **replay["potential_error"]
            ),
        ]
    if verdicts := Counter(finding["verdict"] for finding in audit.get("loading", [])):
        counts = ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.items())
        lines.append(f"Cells beside their own files in plain NEURON: {counts}")
    return lines


def _progress_line(progress: dict[str, Any]) -> str:
    idle = timedelta(seconds=round(progress["seconds_since_last_write"]))
    line = f"Progress: {progress['done']:.1%}; last write {idle} ago"
    if idle > _STOPPED:
        return f"{line}. Unless its rows are that slow, the job has stopped: run it again."
    if not progress["rows_per_second"]:
        return line
    left = timedelta(seconds=round(progress["seconds_left"]))
    return f"{line}; {progress['rows_per_second']:,.1f} rows a second, about {left} left"


def _dataset(path: Path, as_json: bool, plot: Path | None) -> None:
    from factory.dataset.summary import summarise

    with factory.Dataset(path) as dataset:
        summary = summarise(dataset)
        if plot:
            from factory.dataset import plots
            from factory.support import figures

            figures.save(plots.plot_dataset(dataset), plot, "inspect")
    if as_json:
        print(json.dumps(summary, indent=1))
        return
    print(f"{path}: {summary['recipe']['description'] or summary['recipe']['model']}")
    print(f"Model: {', '.join(summary['variants'])}; seed: {summary['seed']}")
    print(*outcome_lines(summary), *map(with_flags, summary["notes"]), sep="\n")
    if summary["progress"]:
        print(_progress_line(summary["progress"]))
    print(
        "Accepted rows by split:",
        ", ".join(f"{n:,} {name}" for name, n in summary["splits"].items()),
    )
    for signal in summary["signals"]:
        print(
            f"Signal {signal['name']} ({signal['units']}): {signal['samples']:,} samples, "
            f"{signal['dt_ms']:g} ms apart from {signal['t0_ms']:g} ms, "
            f"at {', '.join(signal['channels'])}"
        )
    keys = ["name", "units", "low", "high", "base", "prior"]
    print_table(
        ["Parameter", *keys[1:]], [[item[key] for key in keys] for item in summary["parameters"]]
    )


def _recording(recording: "Recording", as_json: bool, plot: Path | None) -> None:
    from factory.recordings import summarise

    if plot:
        from factory.recordings import plots
        from factory.support import figures

        figures.save(plots.plot_recording(recording), plot, "inspect")
    summary = summarise(recording)
    if as_json:
        print(json.dumps(summary, indent=1))
        return
    intervals = " or ".join(f"{dt:g}" for dt in sorted({round(s.dt_ms, 9) for s in recording}))
    print(
        f"{recording.path}: sampled every {intervals} ms",
        *map(with_flags, summary["notes"]),
        sep="\n",
    )
    repeat_of = {name: group[0] for group in summary["repeats"] for name in group[1:]}
    columns = {
        "Sweep": summary["sweeps"],
        "Name": summary["names"],
        "Protocol": summary["protocols"],
        "Length (ms)": summary["duration_ms"],
    }

    def spans(key: str) -> list[str]:
        return ["{:.3g} to {:.3g}".format(*s) if s else "not in the file" for s in summary[key]]

    if summary["clamp"] == "voltage":
        columns["Holding (mV)"] = ["" if v is None else f"{v:.3g}" for v in summary["holding_mv"]]
        columns |= {"Command (mV)": spans("command_mv"), "Current (nA)": spans("current_na")}
    else:
        columns |= {"Starts at (mV)": summary["first_mv"], "Spikes": summary["spikes"]}
        columns["Current (nA)"] = spans("stimulus_na")
    if repeat_of:
        columns["Repeats"] = [repeat_of.get(name, "") for name in summary["names"]]
    print_table(list(columns), zip(*columns.values(), strict=True))


def _model(path: Path, keys: dict[str, Any], as_json: bool, plot: Path | None) -> None:
    from factory.models.cell.survey import survey_model

    if plot:
        raise FactoryError("A model has no plot here. `factory simulate -o trace.png` draws a run.")
    found = survey_model(path, keys)
    if as_json:
        print(json.dumps({"kind": "model"} | found, indent=1))
        return
    print(
        f"Entry: {found['entry']}",
        f"Working folder: {found['working_folder']}",
        "{sections:,} sections, {segments:,} segments, {area_um2:,.0f} µm²".format(**found),
        "{celsius:g} °C; v_init is {v_init_mv:g} mV".format(**found),
        f"Regions: {listing(found['regions'], 30)}",
        f"Mechanisms: {listing(found['mechanisms'], 60)}; {len(found['mod_files'])} .mod files",
        *found["notes"],
        f"Engine: {found['engine']}"
        + (f", because of {found['obstacle']}" if found["obstacle"] else ""),
        sep="\n",
    )


def _check(path: Path, keys: dict[str, Any], as_json: bool) -> None:
    from factory.models.cell.plain_check import DIFFERENT, check_model

    findings = []
    for finding in check_model(path, keys):
        findings.append(finding)
        if not as_json:
            print(finding.describe())
    if as_json:
        print(json.dumps([asdict(finding) for finding in findings], indent=1))
    if different := [finding.cell for finding in findings if finding.verdict == DIFFERENT]:
        raise FactoryError(f"Not as in plain NEURON: {listing(different)}.")


def _morphology(path: Path, as_json: bool, plot: Path | None) -> None:
    from factory.cells.morphology.reading import read_morphology

    morphology = read_morphology(path)
    if plot:
        from factory.cells.morphology import plots
        from factory.support import figures

        figures.save(plots.plot_morphology(morphology), plot, "inspect")
    summary = {
        "kind": "morphology",
        "area_um2": morphology.area_um2,
        "soma_area_um2": morphology.soma_area_um2,
        "length_um": morphology.length_um,
        "branches": len(morphology.branches),
    }
    text = (
        "{branches} branches, {length_um:,.1f} µm long in all\n"
        "Membrane area: {area_um2:,.1f} µm², of which the soma has {soma_area_um2:,.1f}"
    )
    print(json.dumps(summary, indent=1) if as_json else text.format(**summary))
