"""Spike times by unit, from a text table or from the units table of an NWB file."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import TextIO

import h5py
import numpy as np

from factory.recordings.file_names import natural_order
from factory.recordings.formats.columns import (
    TableColumn,
    describe,
    identify_spike_columns,
    with_role,
)
from factory.recordings.train_names import tidy_units
from factory.support.errors import FactoryError
from factory.support.files import encoding_of
from factory.support.progress import log, progress
from factory.tables.cells import TYPOGRAPHY, RawColumn, to_floats
from factory.tables.headings import Role, read_heading
from factory.tables.layout import (
    MOST_TITLE_LINES,
    NUMBER,
    content,
    fit_header,
    is_units_row,
    join_headings,
    split_cells,
    ways_to_split,
)

MAX_FILE_BYTES, MAX_UNITS = 16 * 2**30, 1_000_000
_BLOCK_CHARACTERS, _LONGEST_HEADER, _SAMPLE_ROWS = 2**20, 10_000, 200


def read_spike_times(path: Path) -> dict[str, np.ndarray]:
    """Return each unit's times in ms, perhaps unsorted or repeated."""
    if not path.is_file():
        raise FactoryError(f"`spikes=`: {path} does not exist.")
    if path.suffix.lower() == ".nwb":
        return _read_units_table(path)
    if path.stat().st_size > MAX_FILE_BYTES:
        raise FactoryError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GB. Use NWB.")
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(4))
    with suppress(UnicodeDecodeError), path.open(encoding=encoding) as file:
        return _read_table(path, file)
    with path.open(encoding="cp1252", errors="replace") as file:
        trains = _read_table(path, file)
    if not all(name.isascii() for name in trains):
        log.warning(f"{path} is not UTF-8, so its units' names were read as Windows-1252.")
    return trains


def _read_units_table(path: Path) -> dict[str, np.ndarray]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "units/spike_times" not in file:
                raise FactoryError(
                    f"{path} has no /units table with spike_times. Sort its spikes first."
                )
            units = file["units"]
            names, ends = [str(name) for name in units["id"][()]], units["spike_times_index"][()]
            times_ms = 1000 * units["spike_times"][()].astype(float, copy=False)
            trains = np.split(times_ms, ends[:-1].astype(np.int64))
    except (OSError, KeyError, ValueError):
        raise FactoryError(
            f"{path} cannot be read as an NWB file. Check that it is whole."
        ) from None
    if len(set(names)) != len(trains):
        raise FactoryError(f"{path}: each row of /units needs an id of its own.")
    return dict(zip(names, trains, strict=True))


@dataclass(frozen=True)
class _SpikeColumns:
    separator: str | None  # None for spaces
    width: int
    unit: int  # the columns
    time: int
    to_ms: float


class _Numbering(dict[str, int]):
    """A dict that numbers each name when it first comes."""

    def __missing__(self, name: str) -> int:
        return self.setdefault(name, len(self))


def _read_table(path: Path, file: TextIO) -> dict[str, np.ndarray]:
    layout, line = _read_header(path, file)
    numbering, blocks = _Numbering(), []
    with progress("Reading spikes", path.stat().st_size) as advance:
        while text := file.read(_BLOCK_CHARACTERS) + file.readline():
            names, times = _plain_block(text, layout) or _any_block(path, text, layout, line)
            units = np.fromiter(map(numbering.__getitem__, names), np.int32, len(names))
            blocks.append((units.astype(np.min_scalar_type(len(numbering))), times * layout.to_ms))
            line += text.count("\n")
            if len(numbering) > MAX_UNITS:
                raise FactoryError(f"{path} has over {MAX_UNITS:,} units. Are its columns swapped?")
            advance(len(text))
    trains = tidy_units(path, dict(zip(numbering, _by_unit(blocks, len(numbering)), strict=False)))
    return {name: trains[name] for name in sorted(trains, key=natural_order)}


def _by_unit(blocks: list[tuple[np.ndarray, np.ndarray]], count: int) -> list[np.ndarray]:
    """Sort by counting, and free each block, since an hour of spikes can take gigabytes."""
    counts = sum((np.bincount(units, minlength=count) for units, _ in blocks), np.zeros(count, int))
    times_ms, stops = np.empty(counts.sum()), np.cumsum(counts)
    while blocks:
        units, own_ms = blocks.pop()
        order, here = np.argsort(units, kind="stable"), np.bincount(units, minlength=count)
        times_ms[np.repeat(stops - np.cumsum(here), here) + np.arange(len(units))] = own_ms[order]
        stops -= here
    return np.split(times_ms, stops[1:])


def _is_heading(text: str) -> bool:
    return read_heading(text).named in (Role.TIME, Role.UNIT)


def _read_header(path: Path, file: TextIO) -> tuple[_SpikeColumns, int]:
    """Return the layout and the first data line's number."""
    for number in range(1, MOST_TITLE_LINES):
        line = _read_line(file).lstrip().lstrip("#")
        for cells in ways_to_split(line, None):
            if {Role.TIME, Role.UNIT} <= {read_heading(cell).named for cell in cells}:
                place = f"{path}, line {number}"
                units_row = _take_units_row(file, line)
                start = file.tell()
                below = [_read_line(file) for _ in range(_SAMPLE_ROWS)]
                file.seek(start)
                rows = [row.text for row in content(below) if not row.is_comment]
                layout = _lay_out(place, line, cells, units_row, rows)
                return layout, number + 1 + bool(units_row)
    raise FactoryError(
        f"{path} needs a header line with the columns unit and time_ms (or time_s), then a line "
        "for each spike."
    )


def _read_line(file: TextIO) -> str:
    return file.readline(_LONGEST_HEADER).translate(TYPOGRAPHY).strip("\ufeff\n")


def _separator_in(line: str) -> str | None:
    return next((mark for mark in "\t;|," if mark in line), None)


def _take_units_row(file: TextIO, header_line: str) -> list[str]:
    """Read the next line only if it holds units, and return its cells."""
    start = file.tell()
    cells = split_cells(_read_line(file), _separator_in(header_line))
    if len(cells) > 1 and is_units_row(cells):
        return cells
    file.seek(start)
    return []


def _lay_out(
    place: str, line: str, header: list[str], units_row: list[str], texts: list[str]
) -> _SpikeColumns:
    separator = _separator_in(line)
    if texts and not (separator and any(separator in text for text in texts)):
        # NumPy's header is typed by hand, and often with another separator than the values'.
        separator = next((mark for mark in "\t;|," if all(mark in text for text in texts)), None)
    rows = [split_cells(text, separator) for text in texts]
    if rows:
        header = fit_header(line, texts[0], rows, separator, _is_heading) or header
    header = [join_headings(*pair) for pair in zip_longest(header, units_row, fillvalue="")]
    cells = [[row[n] if n < len(row) else "" for row in rows] for n in range(len(header))]
    columns = identify_spike_columns(
        [RawColumn.of_cells(heading, n + 1, cells[n]) for n, heading in enumerate(header)]
    )
    times, units = with_role(columns, Role.TIME), with_role(columns, Role.UNIT)
    if len(times) != 1 or not units:
        raise FactoryError(f"{place}: several columns hold times, or none does. Keep one.")
    if times[0].units and not times[0].factor:
        raise FactoryError(f"{place}: the column {times[0]} must be in ms or s, as time_ms is.")
    _report(place, [column for column in columns if column.raw.heading or any(column.raw.cells)])
    unit, time = units[0].raw.place - 1, times[0].raw.place - 1
    return _SpikeColumns(separator, len(header), unit, time, times[0].factor or 1.0)


def _report(place: str, columns: list[TableColumn]) -> None:
    bare = any(not column.units for column in with_role(columns, Role.TIME))
    assumed = " The times have no units; they were read as ms." if bare else ""
    log.info(f"{place}: {describe(columns, used=(Role.TIME, Role.UNIT))}{assumed}")
    for column in with_role(columns, Role.SWEEP):
        raise FactoryError(
            f"{place}: {column} parts the spikes into trials, whose times would be laid over each "
            "other. Put the trials one after another on one clock, or keep the rows of one; and "
            "then remove that column."
        )


def _plain_block(block: str, layout: _SpikeColumns) -> tuple[list[str], np.ndarray] | None:
    """Parse lines that need no care, ten times as fast as `_any_block`."""
    block, separator = block.removesuffix("\n"), layout.separator or " "
    if not block.isascii() or any(mark in block for mark in {" ", "\t", '"', "#"} - {separator}):
        return None
    cells = block.replace("\n", separator).split(separator)
    names = cells[layout.unit :: layout.width]
    if len(cells) == layout.width * (block.count("\n") + 1) and all(names):
        with suppress(ValueError):
            if np.isfinite(times := np.array(cells[layout.time :: layout.width], float)).all():
                return names, times
    return None


def _any_block(
    path: Path, block: str, layout: _SpikeColumns, first: int
) -> tuple[list[str], np.ndarray]:
    names, times, numbers = [], [], []
    lines = block.translate(TYPOGRAPHY).rstrip("\x1a").split("\n")
    for number, line in enumerate(lines, first):
        cells = split_cells(line, layout.separator)
        if not cells or (cells[0].startswith("#") and not NUMBER.fullmatch(cells[-1])):
            continue
        cells += [""] * (layout.width - len(cells))
        if len(cells) > layout.width or not cells[layout.unit]:
            raise FactoryError(
                f"{path}, line {number}: expected a unit and a time in {layout.width} columns. "
                "Give every row the same columns, and write decimals with a point."
            )
        names.append(cells[layout.unit])
        times.append(cells[layout.time])
        numbers.append(number)
    return names, to_floats(path, times, numbers, layout.time + 1)
