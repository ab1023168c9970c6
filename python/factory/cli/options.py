"""Arguments and output that several commands share."""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

from rich import box
from rich.console import Console
from rich.table import Table
from typer import Argument, Option

from factory.recipe.source import parse_assignments
from factory.support.errors import FactoryError
from factory.support.progress import log

Recipe = Annotated[
    str, Argument(metavar="RECIPE", help="A TOML file, or a preset from `factory recipes`.")
]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key of the recipe.")
]
Param = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A value in place of the base value.")
]
Engine = Annotated[
    str,
    Option(
        metavar="auto|vector|neuron", help="auto: vector where it can run the model, else NEURON."
    ),
]
Workers = Annotated[int | None, Option(help="Cores. Default: all, or one for each MPI rank.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Force = Annotated[
    bool, Option("--force", help="Replace a file that this command did not write, or an input.")
]
Plot = Annotated[Path | None, Option("-o", "--plot", help="Draw it in this .png file.")]

RunFolder = Annotated[Path, Argument(metavar="RUN", help="A folder made by `factory train`.")]
Datasets = Annotated[list[Path], Argument(metavar="DIR...", help="One dataset or several.")]
Network = Annotated[
    str,
    # horovodrun takes --network for one of its own flags, wherever it stands.
    Option(
        "--network",
        "--architecture",
        help="default; posterior, for joint samples; probes, for many cells with several sites; "
        "windows, for 300 ms of an LFP; published: paper, spectral, classifier; "
        "or your own FILE.py.",
    ),
]
TrustedNetwork = Annotated[
    Path | None, Option(metavar="FILE.py", help="The run's own network, to allow its code to run.")
]
Epochs = Annotated[int | None, Option(help="Default: by the network and the number of rows.")]
Seed = Annotated[int, Option(help="For the first weights and the order of the rows.")]
Noise = Annotated[float, Option(help="Add noise with a deviation of up to this, in mV or nA.")]
Offset = Annotated[float, Option(help="Add to each trace an offset with this deviation.")]
ForRecordings = Annotated[
    bool | None,
    Option(
        "--for-recordings/--for-simulations",
        help="Train only for traces with noise, drift, an amplifier's filter and a bridge error; "
        "or only for clean ones. Default: for both.",
    ),
]
ForNewCells = Annotated[
    bool | None,
    Option(
        "--for-new-cells/--for-known-cells",
        help="Set the intervals on cells that are not trained on, or train on all. Default: the "
        "first, with ten cells or more.",
    ),
]
HoldOut = Annotated[list[str] | None, Option(metavar="CELL", help="Keep a cell out, to test on.")]
SignalName = Annotated[str | None, Option(help="The signal to read. Default: the first.")]

Sweeps = Annotated[
    str | None, Option(metavar="LIST", help="Such as 0,3,6-8, as `factory inspect` numbers them.")
]
Channel = Annotated[int | None, Option(help="Counted from 0. Default: the cell's response.")]
Units = Annotated[
    str | None, Option(metavar="mV|V|uV", help="If the file lacks them, or is wrong.")
]
Dt = Annotated[float | None, Option(metavar="MS", help="The sampling interval, likewise.")]
Current = Annotated[
    Path | None,
    Option(
        "--current",
        "--command",
        help="A file with the injected current or the voltage command, if apart.",
    ),
]
Holding = Annotated[
    float | None,
    Option(metavar="MV", help="Added to a voltage command that is stored as a step from 0."),
]
Junction = Annotated[float, Option(metavar="MV", help="Subtracted from the recorded voltage.")]

_MOST_SWEEPS = 100_000


def check_plot(path: Path | None, flag: str = "-o") -> None:
    if path and path.suffix.lower() != ".png":
        raise FactoryError(f"{flag} {path}: the name must end in .png.")


def save_plot(figure: Any, path: Path, what: str, command: str) -> None:
    from factory.support import figures

    figures.save(figure, path, command)
    log.info(f"Drew {what} in {path}")


def print_combinations(found: list[dict[str, Any]]) -> None:
    print("Combinations of the parameters, each scaled to its prior; the best determined first:")
    rows = ([each["text"], f"{each['share']:.1%}"] for each in found)
    print_table(["Combination", "Deviation, of the prior's"], rows)


def parse_sweeps(text: str | None) -> tuple[int, ...]:
    numbers: list[int] = []
    for item in text.split(",") if text else ():
        match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", item)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < _MOST_SWEEPS:
            raise FactoryError(
                f"'{text}' is not a list of sweeps or channels. Write it like 0,3,6-8."
            )
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    return tuple(numbers)


def overrides(settings: list[str] | None) -> dict[str, Any]:
    return parse_assignments(settings or [], "--set")


def recipe_files(source: str, settings: list[str] | None) -> Iterator[Path]:
    """Yield the recipe's file and all that it names. It is read when the first is asked for."""
    from factory.models import load_recipe

    recipe = load_recipe(source, overrides(settings))
    yield Path(source)
    for path in recipe.paths():
        yield from recipe.files_behind(path).files


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in header:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row))
    Console(markup=False, emoji=False, width=None if sys.stdout.isatty() else 200).print(table)
