"""A recording of any model's signals, whatever they measure: a table, or NumPy arrays."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol
from zipfile import BadZipFile

import numpy as np

from factory.signals.units import PREFIXED_UNITS, conversion
from factory.support.arguments import finite_array, optional, positive_number
from factory.support.errors import FactoryError, listing, suggest
from factory.support.progress import log
from factory.tables.cells import RawColumn, RawTable, read_table, split_units
from factory.tables.headings import Role, read_heading

_SLACK = 0.02  # of a step: times in a file are rounded


class Expected(Protocol):
    """What is needed of a model's signal."""

    @property
    def name(self) -> str: ...
    @property
    def units(self) -> str: ...
    @property
    def channels(self) -> tuple[str, ...]: ...
    @property
    def dt_ms(self) -> float: ...
    @property
    def time_ms(self) -> np.ndarray: ...


@dataclass(frozen=True)
class _Stated:
    """What the user says of a recording that does not say so itself."""

    dt_ms: float | None
    units: str | None


def read_signals(
    source: Any, signals: Sequence[Expected], dt: float | None = None, units: str | None = None
) -> dict[str, np.ndarray]:
    """Return the source's signals as (runs, channels, samples), on their own clocks.

    The source is a table, a .npy or .npz file, an array, a dict of arrays by name, or a list of
    files with one run each.
    """
    stated = _Stated(optional(positive_number, dt, "dt"), units)
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), signals, stated)
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        runs = [read_signals(path, signals, dt, units) for path in source]
        if any(run.keys() != runs[0].keys() for run in runs):
            raise FactoryError(f"{listing(source)} do not all hold the same signals.")
        return {name: np.vstack([run[name] for run in runs]) for name in runs[0]}
    return _from_arrays(source, "The recording", signals, stated)


def _from_file(path: Path, signals: Sequence[Expected], stated: _Stated) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise FactoryError(f"{path} is not a file. Name a table, or a .npy or .npz file.")
    if path.suffix.lower() not in (".npy", ".npz"):
        return _from_table(path, signals, stated)
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, BadZipFile):
        raise FactoryError(f"{path} is damaged, or holds more than plain arrays.") from None
    return _from_arrays(arrays, str(path), signals, stated)


def _from_arrays(
    given: Any, label: str, signals: Sequence[Expected], stated: _Stated
) -> dict[str, np.ndarray]:
    by_name, found = {signal.name: signal for signal in signals}, {}
    if not isinstance(given, Mapping):
        given = {signals[0].name: given} if len(signals) == 1 else {}
    if not given:
        raise FactoryError(f"{label} must give its arrays by name: {listing(by_name)}.")
    for name, array in given.items():
        if name not in by_name:
            raise FactoryError(f"{label}: there is no signal '{name}'. {suggest(name, by_name)}")
        signal, count = by_name[name], len(by_name[name].channels)
        # What `factory.simulate` returns has its array in `values`.
        values = finite_array(getattr(array, "values", array), f"{label}: {name}")
        shape = values.shape
        if values.ndim in (1, 2) and count == 1:
            values = values[..., None, :]
        values = values[None] if values.ndim == 2 else values
        if values.ndim != 3 or values.shape[1] != count or not values.size:
            raise FactoryError(
                f"{label}: {name} is {shape}, but must be ({count}, samples), or (runs, {count}, "
                "samples) for repeats."
            )
        values = values * _factor(stated.units, signal, label)
        found[name] = _on_clock(values, None, signal, stated, label)
    return found


def _from_table(path: Path, signals: Sequence[Expected], stated: _Stated) -> dict[str, np.ndarray]:
    def is_heading(text: str) -> bool:
        named = any(
            _units_in(text, s, channel) is not None for s in signals for channel in s.channels
        )
        return named or read_heading(text).role is Role.TIME

    table = read_table(path, is_heading)
    for note in table.notes:
        log.info(f"{path}: {note}")
    columns = [column for column in table.columns if not _is_label(column)]
    chosen = {s.name: own for s in signals if (own := _named_columns(path, columns, s))}
    taken = [column for own in chosen.values() for column, _ in own]
    others = [column for column in columns if column not in taken]
    time = next((c for c in others if read_heading(c.heading).role is Role.TIME), None)
    if not table.has_header and len(columns) == len(signals[0].channels) + 1:
        time = columns[0]
    others = [column for column in others if column is not time]
    if not chosen and len(signals) == 1 and len(others) == len(signals[0].channels):
        chosen[signals[0].name] = [(column, _any_units(column.heading)) for column in others]
        log.info(f"{path}: reading {listing(others)} as {signals[0].name}")
    if not chosen:
        wanted = [f"{s.name}_{channel}_{s.units}" for s in signals for channel in s.channels]
        raise FactoryError(
            f"{path} has {listing(others) or 'no columns of values'}. Head the model's signals as "
            f"`factory simulate` does: time_ms, {listing(wanted)}."
        )
    return {
        s.name: _signal_in(table, time, chosen[s.name], s, stated)
        for s in signals
        if s.name in chosen
    }


def _is_label(column: RawColumn) -> bool:
    """Return whether a column holds remarks or row numbers."""
    if column.is_text:
        return True
    counts = len(column.values) > 1 and bool(np.all(np.diff(column.values) == 1))
    return counts and bool(column.heading) and read_heading(column.heading).role is Role.INDEX


def _named_columns(
    path: Path, columns: list[RawColumn], signal: Expected
) -> list[tuple[RawColumn, str]]:
    """Return each channel's column and its units, or nothing if the signal is absent."""
    found = {
        channel: [
            (c, u) for c in columns if (u := _units_in(c.heading, signal, channel)) is not None
        ]
        for channel in signal.channels
    }
    if not any(found.values()):
        return []
    for channel, own in found.items():
        if len(own) != 1:
            raise FactoryError(
                f"{path} has {len(own)} columns for channel {channel} of {signal.name}, and needs "
                "one. Give repeats as files of their own."
            )
    return [own[0] for own in found.values()]


def _units_in(heading: str, signal: Expected, channel: str) -> str | None:
    """Return the units, perhaps empty, if the heading names this channel."""
    text, units = split_units(heading.strip())
    names = [f"{re.escape(signal.name)}[ _.]{re.escape(channel)}"]
    if len(signal.channels) == 1:
        names.append(re.escape(signal.name))
    if not channel.isdecimal():
        names.append(re.escape(channel))
    suffix = f"{re.escape(signal.units)}|{PREFIXED_UNITS.pattern}"
    match = re.fullmatch(rf"(?i:{'|'.join(names)})(?:[ _./]+(?P<units>{suffix})\.?)?", text)
    return (units or match["units"] or "") if match else None


def _any_units(heading: str) -> str:
    return split_units(heading)[1] or read_heading(heading).units


def _signal_in(
    table: RawTable,
    time: RawColumn | None,
    columns: list[tuple[RawColumn, str]],
    signal: Expected,
    stated: _Stated,
) -> np.ndarray:
    # Beside a signal with other times, this one's cells are empty in some rows.
    first = columns[0][0]
    rows = np.flatnonzero([not (time and first.is_blank(row)) for row in range(len(table))])
    label, channels = str(table.path), []
    for column, units in columns:
        if units and stated.units and units != stated.units:
            raise FactoryError(
                f'{label}: {column} is in {units}. Leave out `units="{stated.units}"`.'
            )
        factor = _factor(units or stated.units, signal, label)
        channels.append(table.numbers(column, rows) * factor)
    time_ms = None
    if time:
        heading = read_heading(time.heading)
        if heading.units and not heading.factor:
            raise FactoryError(f"{label}: the times in {time} must be in ms, s or µs.")
        if stated.dt_ms:
            raise FactoryError(f"{label} has its own times. Leave out `dt=`.")
        time_ms = table.numbers(time, rows) * (heading.factor or 1)
        if len(backwards := np.flatnonzero(np.diff(time_ms) <= 0)):
            raise FactoryError(
                f"{table.where(backwards[0] + 1, rows)}: the time does not increase. Keep one run "
                "in a file, in the order of time."
            )
    return _on_clock(np.array(channels)[None], time_ms, signal, stated, label)


def _factor(units: str | None, signal: Expected, label: str) -> float:
    if not units or units == signal.units:
        return 1.0
    if factor := conversion(units, signal.units):
        return factor
    raise FactoryError(
        f"{label} is in {units}, but the model's {signal.name} is in '{signal.units}'. Convert it."
    )


def _on_clock(
    values: np.ndarray, time_ms: np.ndarray | None, signal: Expected, stated: _Stated, label: str
) -> np.ndarray:
    """A finer or longer recording is read at the signal's times. No sample is made up."""
    wanted, samples = signal.time_ms, values.shape[-1]
    needs = (
        f"the model's {signal.name} has {len(wanted):,} samples, {signal.dt_ms:g} ms apart from "
        f"{wanted[0]:g} to {wanted[-1]:g} ms"
    )
    if time_ms is None and stated.dt_ms:
        time_ms = wanted[0] + stated.dt_ms * np.arange(samples)
    if time_ms is None:
        if samples != len(wanted):
            raise FactoryError(
                f"{label} has {samples:,} samples and no times, but {needs}. Give `dt=` in ms."
            )
        return values
    slack_ms = _SLACK * signal.dt_ms
    if time_ms[0] > wanted[0] + slack_ms or time_ms[-1] < wanted[-1] - slack_ms:
        raise FactoryError(
            f"{label} runs from {time_ms[0]:g} to {time_ms[-1]:g} ms, but {needs}. It must cover "
            "those times. If its own are in seconds, head them 'time (s)'."
        )
    within = (time_ms[1:] > wanted[0]) & (time_ms[:-1] < wanted[-1])
    if (gap_ms := np.diff(time_ms)[within].max(initial=0)) > signal.dt_ms + slack_ms:
        raise FactoryError(
            f"{label} has {gap_ms:g} ms between two samples, but {needs}. Let the model return "
            "the times that were recorded."
        )
    if samples != len(wanted):
        log.info(f"{label}: of its {samples:,} samples, only the model's times are read: {needs}.")
    return np.apply_along_axis(lambda trace: np.interp(wanted, time_ms, trace), -1, values)
