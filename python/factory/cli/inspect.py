import json
from pathlib import Path
from typing import Annotated, Any

from rich.filesize import decimal
from typer import Argument, Option

import factory
from factory.cli.options import Json, print_table
from factory.support.errors import FactoryError


def inspect(
    path: Annotated[Path, Argument(help="A dataset's folder, or an SWC or ASC morphology.")],
    as_json: Json = False,
    plot: Annotated[Path | None, Option("-o", "--plot", help="Draw it in this .png file.")] = None,
) -> None:
    """Summarise and plot a dataset or a morphology."""
    if not path.exists():
        raise FactoryError(f"{path} does not exist.")
    if plot and plot.suffix.lower() != ".png":
        raise FactoryError(f"-o {plot}: the name must end in .png.")
    is_dataset = path.is_dir() or path.name == "dataset.h5"
    (_dataset if is_dataset else _morphology)(path, as_json, plot)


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
    print("Accepted rows by split:", ", ".join(f"{n:,} {name}" for name, n in summary["splits"].items()))
    for signal in summary["signals"]:
        print(
            f"Signal {signal['name']} ({signal['units']}): {signal['samples']:,} samples, "
            f"{signal['dt_ms']:g} ms apart from {signal['t0_ms']:g} ms, at {', '.join(signal['channels'])}"
        )
    keys = ["name", "units", "low", "high", "base", "prior"]
    print_table(["Parameter", *keys[1:]], [[item[key] for key in keys] for item in summary["parameters"]])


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
