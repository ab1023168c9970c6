"""Spike times by unit, from a text table or from the units table of an NWB file."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import h5py
import numpy as np

from factory.signals.units import TO_MS, units_of
from factory.support.errors import FactoryError
from factory.support.files import encoding_of
from factory.support.progress import log, progress
from factory.support.tables import NUMBER, TYPOGRAPHY, split_units, to_floats

MAX_FILE_BYTES, MAX_UNITS = 16 * 2**30, 1_000_000
_BLOCK_CHARACTERS, _MOST_TITLE_LINES = 2**20, 200
_TIME = re.compile(r"(spike[ _]?)?(times?|timestamps?|t)([ _/]\w+)?", re.IGNORECASE)
_UNIT = re.compile(
    r"(unit|cluster|neuron|cell|train|source)s?([ _]?(id|name))?|id|label", re.IGNORECASE
)


def read_spike_times(path: Path) -> dict[str, np.ndarray]:
    """In ms, as they are in the file: perhaps unsorted, or repeated."""
    if not path.is_file():
        raise FactoryError(f"--spikes: {path} does not exist.")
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
            trains = np.split(
                1000 * units["spike_times"][()].astype(float, copy=False),
                ends[:-1].astype(np.int64),
            )
    except (OSError, KeyError, ValueError):
        raise FactoryError(
            f"{path} cannot be read as an NWB file. Check that it is whole."
        ) from None
    if len(set(names)) != len(trains):
        raise FactoryError(f"{path}: each row of /units needs an id of its own.")
    return dict(zip(names, trains, strict=True))


@dataclass(frozen=True)
class _Layout:
    separator: str
    width: int
    unit: int  # the columns
    time: int
    to_ms: float


class _Numbering(dict[str, int]):
    """Gives each name a number when it first comes."""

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
    trains = dict(zip(numbering, _by_unit(blocks, len(numbering)), strict=False))
    return {name: trains[name] for name in sorted(trains, key=_naturally)}


def _by_unit(blocks: list[tuple[np.ndarray, np.ndarray]], count: int) -> list[np.ndarray]:
    """A counting sort that lets go of each block, since an hour of spikes can take gigabytes."""
    counts = sum((np.bincount(units, minlength=count) for units, _ in blocks), np.zeros(count, int))
    times_ms, stops = np.empty(counts.sum()), np.cumsum(counts)
    while blocks:
        units, own_ms = blocks.pop()
        order, here = np.argsort(units, kind="stable"), np.bincount(units, minlength=count)
        times_ms[np.repeat(stops - np.cumsum(here), here) + np.arange(len(units))] = own_ms[order]
        stops -= here
    return np.split(times_ms, stops[1:])


def _read_header(path: Path, file: TextIO) -> tuple[_Layout, int]:
    """And the number of the line after it."""
    for number in range(1, _MOST_TITLE_LINES):
        line = file.readline(10_000).translate(TYPOGRAPHY).strip("\ufeff\n").lstrip("#")
        for separator in (separator for separator in "\t;|, " if separator in line):
            cells = next(_rows([line], separator))
            times = [i for i, cell in enumerate(cells) if _TIME.fullmatch(split_units(cell)[0])]
            units = [i for i, cell in enumerate(cells) if _UNIT.fullmatch(cell)]
            if len(times) > 1 and units:
                raise FactoryError(f"{path}, line {number}: several columns hold times. Keep one.")
            if times and units:
                heading = cells[times[0]]
                stated = units_of(heading) or (_TIME.fullmatch(heading) or [""] * 4)[3] or "ms"
                if stated.lower() not in TO_MS:
                    raise FactoryError(
                        f"{path}: the column '{heading}' must be in ms or s, as time_ms is."
                    )
                return _Layout(
                    separator, len(cells), units[0], times[0], TO_MS[stated.lower()]
                ), number + 1
    raise FactoryError(
        f"{path} needs a header line with the columns unit and time_ms (or time_s), then a line "
        "for each spike."
    )


def _plain_block(block: str, layout: _Layout) -> tuple[list[str], np.ndarray] | None:
    """Ten times as fast as `_any_block`, for lines that need none of its care."""
    block = block.removesuffix("\n")
    if not block.isascii() or any(
        mark in block for mark in {" ", "\t", '"', "#"} - {layout.separator}
    ):
        return None
    cells = block.replace("\n", layout.separator).split(layout.separator)
    names = cells[layout.unit :: layout.width]
    if len(cells) == layout.width * (block.count("\n") + 1) and all(names):
        with suppress(ValueError):
            if np.isfinite(times := np.array(cells[layout.time :: layout.width], float)).all():
                return names, times
    return None


def _any_block(path: Path, block: str, layout: _Layout, first: int) -> tuple[list[str], np.ndarray]:
    names, times, numbers = [], [], []
    lines = block.translate(TYPOGRAPHY).rstrip("\x1a").split("\n")
    for number, cells in enumerate(_rows(lines, layout.separator), first):
        if not any(cells) or (cells[0].startswith("#") and not NUMBER.fullmatch(cells[-1])):
            continue
        cells += [""] * (layout.width - len(cells))
        if any(cells[layout.width :]) or not cells[layout.unit]:
            raise FactoryError(
                f"{path}, line {number}: expected a unit and a time in {layout.width} columns. "
                "Give every row the same columns, and write decimals with a point."
            )
        names.append(cells[layout.unit])
        times.append([cells[layout.time]])
        numbers.append(number)
    return names, to_floats(path, times, numbers, layout.time)[:, 0] if times else np.zeros(0)


def _rows(lines: list[str], separator: str) -> Iterator[list[str]]:
    for line in lines:
        line = line.strip() if separator == " " else line
        quoted = '"' in line or separator == " "
        cells = (
            next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            if quoted
            else line.split(separator)
        )
        yield [cell.strip() for cell in cells]


def _naturally(name: str) -> list[tuple[int, str]]:
    return [(len(part) * part.isdecimal(), part) for part in re.split(r"(\d+)", name)]
