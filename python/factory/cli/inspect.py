import json
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rich.filesize import decimal
from typer import Argument

import factory
from factory.cli.options import (
    Channel,
    Dt,
    Json,
    Junction,
    Plot,
    Sweeps,
    Units,
    check_plot,
    parse_sweeps,
    print_table,
)
from factory.support.errors import FactoryError

if TYPE_CHECKING:
    from factory.recordings import Recording

_STOPPED = timedelta(minutes=10)


def inspect(
    path: Annotated[Path, Argument(help="A dataset's folder, a morphology or a recording.")],
    as_json: Json = False,
    plot: Plot = None,
    sweeps: Sweeps = None,
    channel: Channel = None,
    units: Units = None,
    dt: Dt = None,
    junction_potential: Junction = 0.0,
) -> None:
    """Summarise and plot a dataset, a morphology or a recording."""
    from factory.cells.sources import MORPHOLOGY_READERS
    from factory.dataset.reader import is_dataset
    from factory.recordings import READERS, Hints
    from factory.recordings.reading import read_sources

    check_plot(plot)
    if not path.exists():
        raise FactoryError(f"{path} does not exist.")
    if is_dataset(path):
        _dataset(path, as_json, plot)
    elif path.suffix.lower() in MORPHOLOGY_READERS:
        _morphology(path, as_json, plot)
    elif path.suffix.lower() in READERS:
        hints = Hints(parse_sweeps(sweeps), channel, units, dt, junction_potential)
        _recording(read_sources(path, hints), as_json, plot)
    else:
        endings = ", ".join([*MORPHOLOGY_READERS, *READERS])
        raise FactoryError(f"{path} is not a dataset's folder, nor a file that ends in {endings}.")


def outcome_lines(summary: dict[str, Any]) -> list[str]:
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
    for name, found in audit.get("signals", {}).items():
        lines.append(
            f"  RMS difference in {name}: median {found['median_rms']:.2g}, "
            f"worst {found['worst_rms']:.2g} {found['units']}"
        )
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
            from factory.reports import figures, plots

            figures.save(plots.plot_dataset(dataset), plot)
    if as_json:
        print(json.dumps(summary, indent=1))
        return
    print(f"{path}: {summary['recipe']['description'] or summary['recipe']['model']}")
    print(f"Model: {', '.join(summary['variants'])}; seed: {summary['seed']}")
    print(*outcome_lines(summary), *summary["notes"], sep="\n")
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
        from factory.reports import figures, plots

        figures.save(plots.plot_recording(recording), plot)
    summary = summarise(recording)
    if as_json:
        print(json.dumps(summary, indent=1))
        return
    print(f"{recording.path}: sampled every {summary['dt_ms']:g} ms", *summary["notes"], sep="\n")
    currents = [
        "{:.3g} to {:.3g}".format(*span) if span else "not in the file"
        for span in summary["current_na"]
    ]
    columns = [summary[key] for key in ("sweeps", "duration_ms", "first_mv", "spikes")]
    print_table(
        ["Sweep", "Length (ms)", "Starts at (mV)", "Spikes", "Current (nA)"],
        zip(*columns, currents, strict=True),
    )


def _morphology(path: Path, as_json: bool, plot: Path | None) -> None:
    from factory.cells.sources import read_morphology

    morphology = read_morphology(path)
    if plot:
        from factory.reports import figures, plots

        figures.save(plots.plot_morphology(morphology), plot)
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
