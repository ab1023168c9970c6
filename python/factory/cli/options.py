"""Arguments and output that several commands share."""

import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

from rich import box
from rich.console import Console
from rich.table import Table
from typer import Argument, Option

from factory.recipe.source import parse_assignments

Recipe = Annotated[
    str, Argument(metavar="RECIPE", help="A TOML file, or a preset from `factory recipes`.")
]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key of the recipe.")
]
Engine = Annotated[
    str,
    Option(metavar="auto|vector|neuron", help="auto: vector where it can run the model, else NEURON."),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def overrides(settings: list[str] | None) -> dict[str, Any]:
    return parse_assignments(settings or [], "--set")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in header:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row))
    Console(markup=False, emoji=False, width=None if sys.stdout.isatty() else 200).print(table)
