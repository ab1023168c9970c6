"""Axon Text Format, as Clampfit exports it: a column of times, then each sweep's signals."""

import csv
import io
from collections import defaultdict
from pathlib import Path

import numpy as np

from factory.recordings.checks.plausible import units_of_resting_voltage
from factory.recordings.formats.multichannel import Channel, from_channels
from factory.recordings.recording import Hints, Recording
from factory.signals.units import TO_MS
from factory.support.errors import FactoryError
from factory.support.files import read_text
from factory.tables.headings import read_heading

SIGNATURES = (b"ATF\t", b"ATF ", b"ATF,", b"\xef\xbb\xbfATF")


def read_atf(path: Path, hints: Hints) -> Recording:
    lines = [line.rstrip(" ") for line in read_text(path).splitlines()]
    counts = lines[1].replace(",", " ").split() if len(lines) > 1 else []
    is_atf = lines and lines[0].startswith("ATF") and len(counts) >= 2
    if not (is_atf and counts[0].isdecimal() and int(counts[0]) + 5 < len(lines)):
        raise FactoryError(
            f"{path} is not whole, or is no ATF file: that begins with 'ATF', then the numbers of "
            "header lines and of columns."
        )
    titles_line = 2 + int(counts[0])
    separator = "\t" if "\t" in lines[titles_line] or "," not in lines[titles_line] else ","
    *records, titles = csv.reader(lines[2 : titles_line + 1], delimiter=separator)
    values = _numbers(path, lines, titles_line + 1, separator)
    if values.shape[1] < 2 or len(titles) < values.shape[1]:
        raise FactoryError(
            f"{path}, line {titles_line + 1}: the times and each trace must have a title."
        )
    dt_ms = _interval_ms(path, titles[0], values[:, 0], hints)

    signals = next((record[1:] for record in records if record[:1] == ["Signals="]), [])
    traces = defaultdict(list)
    for place, title in enumerate(titles[1 : values.shape[1]]):
        name = signals[place] if place < len(signals) else ""
        traces[name, read_heading(title).units].append(values[:, place + 1])
    channels, notes = [], []
    may_guess = hints.intracellular and len(traces) == 1 and not hints.units
    for (name, units), found in traces.items():
        if may_guess and not units and (units := units_of_resting_voltage(found[0]) or ""):
            notes.append(f"The voltage has no units; by its size it was read as {units}.")
        channels.append(Channel(name or units, units, dt_ms, found))
    recording = from_channels(path, channels, hints)
    recording.notes.extend(notes)
    return recording


def _numbers(path: Path, lines: list[str], first: int, separator: str) -> np.ndarray:
    """Traces that are shorter than others end in empty cells, which become NaN."""
    text = "\n".join(lines[first:])
    if separator == "\t":
        text = text.replace(",", ".")
    try:
        return np.loadtxt(io.StringIO(text), delimiter=separator, ndmin=2)
    except ValueError:
        rows = []
    for number, line in enumerate(text.split("\n"), first + 1):
        try:
            cells = line.rstrip().split(separator) if line.strip() else []
            rows.append([float(cell.strip(' "') or "nan") for cell in cells])
        except ValueError:
            raise FactoryError(
                f"{path}, line {number}: '{line[:40]}' is not a row of numbers."
            ) from None
    width = max(map(len, rows))
    return np.array([row + [np.nan] * (width - len(row)) for row in rows if row])


def _interval_ms(path: Path, title: str, times: np.ndarray, hints: Hints) -> float:
    steps = np.diff(times)
    if not (len(steps) and np.abs(steps - steps.mean()).max() < 0.6 * steps.mean()):
        raise FactoryError(f"{path}: the times in '{title}' do not rise evenly. Export it again.")
    if hints.dt_ms:
        return hints.dt_ms
    if not (to_ms := TO_MS.get(read_heading(title).units.lower())):
        raise FactoryError(f"{path}: the units of '{title}' are unknown. Give `dt=`, in ms.")
    return float(f"{steps.mean() * to_ms:.7g}")
