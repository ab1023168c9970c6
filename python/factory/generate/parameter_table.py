"""A user's table of parameter values, with a row for each simulation."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from factory.models.interface import Parameter
from factory.recordings.formats.columns import TableColumn, describe, identify, with_role
from factory.support.errors import FactoryError, listing, suggest
from factory.support.progress import log
from factory.tables.cells import RawTable, read_table, split_units
from factory.tables.headings import Role

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)


def read_parameter_table(path: Path, parameters: tuple[Parameter, ...]) -> np.ndarray:
    """Read (rows, parameters) from a table that names its columns, in any order and case."""
    by_name = {parameter.name: parameter for parameter in parameters}
    table = read_table(path, lambda heading: _name_in(heading, by_name) is not None)
    if not table.has_header:
        raise FactoryError(
            f"{path} needs a header line that names its columns: {listing(by_name, 50)}."
        )
    found: dict[str, TableColumn] = {}
    others = []
    for column in map(identify, table.columns):
        if (name := _name_in(column.raw.heading, by_name)) is None:
            others.append(_as_label(table, column, list(by_name)))
            continue
        if name in found:
            raise FactoryError(f"{path} has two columns for {name}. Remove one.")
        units = split_units(column.raw.heading)[1]
        if units and units != by_name[name].units:
            raise FactoryError(
                f"{path}: the column {column} is in {units}, but the recipe has {name} in "
                f"'{by_name[name].units}'. Convert it, and head it with the name alone."
            )
        found[name] = replace(column, role=Role.PARAMETER)
    if missing := [name for name in by_name if name not in found]:
        raise FactoryError(f"{path} has no column for {listing(missing)}. Add one for each.")
    _refuse_totals(table, with_role(others, Role.NOTE))
    values = np.column_stack([_in_range(table, found[p.name], p) for p in parameters])
    for note in (describe([*found.values(), *others], used=[Role.PARAMETER]), *table.notes):
        log.info(f"{path}: {note}")
    return values


def _name_in(heading: str, parameters: dict[str, Parameter]) -> str | None:
    text = split_units(heading)[0]
    if text in parameters:
        return text
    # R turns a dash or a space in a heading into a point.
    alike = [name for name in parameters if _loosely(name) == _loosely(text)]
    return alike[0] if len(alike) == 1 else None


def _loosely(name: str) -> str:
    return re.sub(r"[ .-]", "_", name.lower())


def _as_label(table: RawTable, column: TableColumn, names: list[str]) -> TableColumn:
    """Read a column as labels. Numbers are refused, since they would seem to be varied."""
    named, values = column.heading.named, column.values
    is_whole = bool(np.all(values == np.round(values)))
    if column.role is Role.NOTE or column.raw.is_text:
        return replace(column, role=Role.NOTE)
    if named in (Role.INDEX, Role.SWEEP, Role.UNIT) and is_whole:
        return replace(column, role=Role.INDEX)
    if np.isnan(values).mean() >= 0.5:  # names or remarks, of which some are numbers
        return replace(column, role=Role.NOTE)
    raise FactoryError(
        f"{table.path}: the column {column} is no parameter. "
        f"{suggest(split_units(column.raw.heading)[0], names)} "
        "To keep it as a remark, head it 'note'."
    )


def _refuse_totals(table: RawTable, labels: list[TableColumn]) -> None:
    last = len(table) - 1
    for column in labels:
        if last and column.raw.cells and _TOTAL.fullmatch(column.raw.cells[last]):
            raise FactoryError(
                f"{table.where(last)}: the row '{column.raw.cells[last]}' seems to sum up the "
                "others. Remove it, or give it another name."
            )


def _in_range(table: RawTable, column: TableColumn, parameter: Parameter) -> np.ndarray:
    values = table.numbers(column.raw)
    if (outside := (values < parameter.low) | (values > parameter.high)).any():
        row = int(outside.argmax())
        raise FactoryError(
            f"{table.where(row)}: {parameter.name} is {values[row]:g}, outside its range of "
            f"{parameter.low:g} to {parameter.high:g}. Change the value, or widen the range in "
            "the recipe."
        )
    return values
