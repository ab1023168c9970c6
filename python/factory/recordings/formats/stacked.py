"""Sweeps that share a column: one below the other, or in long format with a column of labels."""

import unicodedata
from dataclasses import dataclass

import numpy as np

from factory.recordings.formats.columns import SIGNALS, TableColumn, with_role
from factory.support.errors import FactoryError
from factory.tables.cells import RawTable, Rows
from factory.tables.headings import Role, read_heading

MAX_SWEEPS = 100_000
_FEWEST_ROWS_IN_A_BLOCK = 50


@dataclass(frozen=True, eq=False)
class SweepRows:
    """The rows that hold one sweep of each column."""

    rows: Rows
    name: str = ""
    number: int | None = None  # the file's own


def find_blocks(table: RawTable, columns: list[TableColumn]) -> list[SweepRows]:
    clocks = with_role(columns, Role.TIME) or with_role(columns, Role.INDEX)
    if labels := with_role(columns, Role.SWEEP):
        _refuse_mixed_quantities(table, labels, with_role(columns, *SIGNALS))
        blocks = _by_label(table, labels)
    else:
        blocks = [SweepRows(slice(0, len(table)))]
    if clocks:
        return [part for block in blocks for part in _by_restart(table, block, clocks[0])]
    if not labels:
        _refuse_equal_paragraphs(table)
    return blocks


def sweep_numbers(blocks: list[SweepRows], columns: int) -> list[int]:
    """Return the file's own numbers if each sweep has one, or else count from 0."""
    own = list(dict.fromkeys(block.number for block in blocks if block.number is not None))
    return own if columns == 1 and len(own) == len(blocks) else list(range(len(blocks) * columns))


def _by_label(table: RawTable, labels: list[TableColumn]) -> list[SweepRows]:
    """Keep the order in which the labels first come."""
    keys = []
    for column in labels:
        if column.raw.is_text:
            cells = np.array([unicodedata.normalize("NFC", cell) for cell in column.raw.cells])
            if (cells == "").any():
                raise FactoryError(
                    f"{table.where(int((cells == '').argmax()))}: {column} is empty. "
                    "Name the sweep in every row."
                )
            keys.append(np.unique(cells, return_inverse=True)[1])
        else:
            keys.append(table.numbers(column.raw))
    _, firsts, groups = np.unique(np.array(keys), axis=1, return_index=True, return_inverse=True)
    if len(firsts) > MAX_SWEEPS:
        raise FactoryError(
            f"{table.path}: {labels[0]} names over {MAX_SWEEPS:,} sweeps. Split the file, or "
            "head that column with what it holds."
        )
    rows = np.split(
        np.argsort(groups.ravel(), kind="stable"), np.cumsum(np.bincount(groups.ravel()))
    )
    return [
        SweepRows(rows[group], _name(labels, firsts[group]), _number(labels, firsts[group]))
        for group in np.argsort(firsts)
    ]


def _name(labels: list[TableColumn], row: int) -> str:
    parts = []
    for column in labels:
        if column.raw.is_text:
            parts.append(column.raw.cells[row])
        elif column.units:
            parts.append(f"{column.values[row]:g} {column.units}")
        else:
            parts.append(f"{column.raw.heading or 'sweep'} {column.values[row]:g}")
    return ", ".join(parts)


def _number(labels: list[TableColumn], row: int) -> int | None:
    for column in labels:
        is_count = column.heading.named is Role.SWEEP and column.heading.name != "step"
        if is_count and not column.raw.is_text:
            return int(column.values[row])
    return None


def _by_restart(table: RawTable, block: SweepRows, clock: TableColumn) -> list[SweepRows]:
    """A new sweep begins wherever the times go back to their first value."""
    times = clock.values[block.rows]
    starts = np.flatnonzero((times[1:] < times[:-1]) & (times[1:] == times[0])) + 1
    # One time out of place is a fault in the file, which the check of the times will name.
    if not len(starts) or np.any(times[np.minimum(starts + 1, len(times) - 1)] != times[1]):
        return [block]
    if len(starts) >= MAX_SWEEPS:
        raise FactoryError(f"{table.path} has over {MAX_SWEEPS:,} sweeps. Split the file.")
    return [
        SweepRows(rows, block.name) for rows in np.split(np.arange(len(table))[block.rows], starts)
    ]


def _refuse_mixed_quantities(
    table: RawTable, labels: list[TableColumn], signals: list[TableColumn]
) -> None:
    """Melting a table can put its voltages and currents into one column."""
    if any(column.heading.role in SIGNALS for column in signals):
        return
    for column in labels:
        for label in sorted(set(column.raw.cells)) if column.raw.is_text else ():
            heading = read_heading(label)
            if heading.role is Role.CURRENT and not heading.step:
                raise FactoryError(
                    f"{table.path}: {column} shows that {signals[0]} holds a current, '{label}', "
                    "in some rows. Give voltages and currents a column each, headed by its units."
                )


def _refuse_equal_paragraphs(table: RawTable) -> None:
    """Without times, only the empty lines or comments between them show stacked sweeps."""
    if table.lines is None:
        return
    starts = np.flatnonzero(np.diff(table.lines) > 1) + 1
    lengths = np.diff([0, *starts, len(table)])
    if len(starts) and lengths[0] >= _FEWEST_ROWS_IN_A_BLOCK and np.all(lengths == lengths[0]):
        raise FactoryError(
            f"{table.where(int(starts[0]))}: a second block of {lengths[0]} rows begins here. If "
            "the blocks are sweeps, give each a column; if not, remove the lines between them."
        )
