"""`cells.csv`: a row for each finished fit in a folder."""

import csv
import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from factory.fitting.stored import Fit, load_fit, status_of
from factory.recipe.source import is_a_fit
from factory.support.errors import FactoryError
from factory.support.outputs import Kind
from factory.tables.results import write_csv

TABLE_FILE = "cells.csv"
FAILED = "failed"
_FIRST_COLUMNS = ["cell", "verdict", "error"]
_MEASURES = {
    "current clamp": ("spike_count_error", "voltage_mv", "spike_shape_mv", "coincidence"),
    "voltage clamp": ("current_na", "early_current_na"),
}
_GROUPS = ("held_out", "between_repeats")
_MEASURE_COLUMN = (
    f"(?:{'|'.join(_GROUPS)})_(?:{'|'.join(chain(*_MEASURES.values()))})|area_um2|rms_.+_.*"
)

Row = dict[str, Any]


def _has_only_our_columns(path: Path) -> bool:
    """Return False for a table to which the user has added a column, which makes it theirs."""
    with path.open(encoding="utf-8", newline="") as file:
        columns = next(csv.reader([file.readline(csv.field_size_limit())]))
    parameters = [name for name in columns if f"{name}_low" in columns]
    known = {name + end for name in parameters for end in ("", "_low", "_high", "_status")}
    first, rest = columns[: len(_FIRST_COLUMNS)], columns[len(_FIRST_COLUMNS) :]
    return first == _FIRST_COLUMNS and all(
        name in known or re.fullmatch(_MEASURE_COLUMN, name) for name in rest
    )


TABLE = Kind("a table of fits with only the columns that a fit writes", _has_only_our_columns)


def row_of(name: str, fit: Fit) -> Row:
    row: Row = {"cell": name, "verdict": fit.verdict["grade"], "error": ""} | _measures(fit)
    for key, parameter in fit.parameters.items():
        row[key] = parameter["value"]
        row |= {f"{key}_{end}": parameter[end] for end in ("low", "high")}
        row[f"{key}_status"] = status_of(parameter)
    return row


def failed_row(name: str, error: FactoryError) -> Row:
    return {"cell": name, "verdict": FAILED, "error": str(error)}


def write_table(folder: Path, latest: Sequence[Row]) -> None:
    """Write the rows of the folder's other fits, and then those of the latest command.

    A cell that the command refused keeps the row of its finished fit.
    """
    finished = {path.name: path for path in sorted(folder.glob("*")) if is_a_fit(path)}
    named = {row["cell"] for row in latest}
    rows = [_stored_row(path) for name, path in finished.items() if name not in named]
    for row in latest:
        is_refused = row["verdict"] == FAILED and row["cell"] in finished
        rows.append(_stored_row(finished[row["cell"]]) if is_refused else row)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_csv(folder / TABLE_FILE, columns, ([row.get(key) for key in columns] for row in rows))


def _stored_row(folder: Path) -> Row:
    try:
        return row_of(folder.name, load_fit(folder))
    except FactoryError as error:
        return failed_row(folder.name, error)


def _measures(fit: Fit) -> Row:
    if fit.kind == "signals":
        return {f"rms_{c['signal']}_{c['channel']}": c["rms"] for c in fit.scores["channels"]}
    return {
        f"{group}_{key}": (fit.scores[group] or {}).get(key)
        for group in _GROUPS
        for key in _MEASURES.get(fit.kind, ())
    } | {"area_um2": fit.cell.get("area_um2")}
