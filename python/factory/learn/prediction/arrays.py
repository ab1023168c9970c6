"""Observations from plain numbers in the signal's own units: arrays, traces and their files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from factory.generate.single import Trace
from factory.learn.prediction.matching import (
    Observation,
    are_sampled_too_slowly,
    resample,
    stretches,
)
from factory.models.interface import Signal
from factory.recordings import Recording, Sweep
from factory.support.arguments import real_array
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text
from factory.tables.cells import read_numbers

_TIME_HEADING = "time_ms"
_CLOCK_SLACK = 0.01  # of a sampling interval, for times that were rounded when they were saved


def is_one_row(shape: tuple[int, ...], signal: Signal) -> bool:
    """Tell whether an array of this shape has no axis of rows."""
    return len(shape) == 1 or (len(shape) == 2 and shape[0] == len(signal.channels))


def of_array(
    values: Any, signal: Signal, dt_ms: float | None, start_ms: float, place: str = "`source=`"
) -> list[Observation]:
    """Without `dt_ms`, an array has the signal's samples. With it, it starts at -`start_ms`."""
    rows = _as_rows(real_array(values, "source"), signal, place)
    has_own_samples = rows.shape[2] == signal.samples and not start_ms
    if has_own_samples and (dt_ms is None or math.isclose(dt_ms, signal.dt_ms, rel_tol=1e-6)):
        # `Simulator` and a dataset give nothing but NaN for a row that failed.
        _check_finite(rows, place, excused=np.isnan(rows).all(axis=(1, 2)))
        return [Observation(f"row {number}", row) for number, row in enumerate(rows)]
    if dt_ms is None:
        raise FactoryError(
            f"{place} has {rows.shape[2]} samples, and the run takes {signal.samples}, "
            f"{signal.dt_ms:g} ms apart from {signal.t0_ms:g} ms. For a whole trace from time 0, "
            "or with `start=`, give its sampling interval in ms as `dt=`."
        )
    _check_finite(rows, place, excused=np.zeros(len(rows), bool))
    return [
        found
        for number, row in enumerate(rows)
        for found in _on_clock(row, dt_ms, 0, start_ms, signal, f"row {number}", place)
    ]


def _as_rows(array: np.ndarray, signal: Signal, place: str) -> np.ndarray:
    """Return the array as (rows, channels, samples)."""
    channels, rows = len(signal.channels), array
    if is_one_row(array.shape, signal):
        rows = np.atleast_2d(array)[None]
    elif array.ndim == 2 and channels == 1:
        rows = array[:, None]
    if rows.ndim != 3 or rows.shape[1] != channels or not len(rows) or rows.shape[2] < 2:
        raise FactoryError(
            f"{place} has the shape {array.shape}, and the run takes {signal.name} in "
            f"{signal.units} as ({channels}, {signal.samples}), or (rows, {channels}, "
            f"{signal.samples}) with time last."
        )
    return rows


def _check_finite(rows: np.ndarray, place: str, excused: np.ndarray) -> None:
    fits_float32 = (np.abs(rows) <= np.finfo(np.float32).max).all(axis=(1, 2))
    if len(faulty := np.flatnonzero(~fits_float32 & ~excused)):
        raise FactoryError(f"{place} has NaN or infinity in row {listing(faulty)}. Remove those.")


def of_trace(trace: Trace, signal: Signal) -> list[Observation]:
    theirs = trace.signal
    if (theirs.units, len(theirs.channels)) != (signal.units, len(signal.channels)):
        raise FactoryError(
            f"`source=` has {len(theirs.channels)} channels in {theirs.units}, and the run takes "
            f"{len(signal.channels)} in {signal.units}. Simulate with the run's recipe."
        )
    return _simulated(trace.values, theirs.dt_ms, theirs.t0_ms, 0, signal, "trace", "`source=`")


def _headings(signal: Signal) -> list[str]:
    return [f"{signal.name}_{channel}_{signal.units}" for channel in signal.channels]


def is_simulated_table(path: Path, signal: Signal) -> bool:
    """Tell whether `factory simulate` wrote a file, with this signal among any others.

    One with a column of another form, such as "I (pA)", is a recording, whose stimulus is checked.
    """
    if path.suffix.lower() != ".csv" or not path.is_file():
        return False
    first_line = read_text(path).partition("\n")[0]
    if not all(heading in first_line for heading in (_TIME_HEADING, *_headings(signal))):
        return False
    others = [heading for heading in read_numbers(path).header if heading != _TIME_HEADING]
    return all(heading.count("_") >= 2 for heading in others)


def of_table(path: Path, signal: Signal, start_ms: float) -> list[Observation]:
    """Read the columns that are headed as `factory simulate` heads this signal's."""
    table, wanted = read_numbers(path), [_TIME_HEADING, *_headings(signal)]
    if lacking := [heading for heading in wanted if heading not in table.header]:
        raise FactoryError(
            f"{path} has no column headed {listing(lacking)}. Head its columns as `factory "
            f"simulate` does, with {signal.name} in {signal.units}."
        )
    time_ms, *values = table.values[:, [table.header.index(heading) for heading in wanted]].T
    even_ms, dt_ms = np.linspace(time_ms[0], time_ms[-1], len(time_ms), retstep=True)
    if not dt_ms > 0 or np.abs(time_ms - even_ms).max() > _CLOCK_SLACK * dt_ms:
        raise FactoryError(f"{path}: {_TIME_HEADING} must rise in equal steps. Is a line missing?")
    return _simulated(np.array(values), dt_ms, time_ms[0], start_ms, signal, path.stem, str(path))


def of_file(path: Path, signal: Signal, dt_ms: float | None, start_ms: float) -> list[Observation]:
    """Read a signal that no reader of recordings knows, from a NumPy file or a table."""
    if path.is_dir():
        raise FactoryError(f"{path} is a folder. Name the files in it that hold {signal.name}.")
    if path.suffix.lower() != ".npy":
        return of_table(path, signal, start_ms)
    try:
        values = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        raise FactoryError(f"{path} is no NumPy array of numbers. Save it again.") from None
    return of_array(values, signal, dt_ms, start_ms, str(path))


def _simulated(
    values: np.ndarray, dt_ms: float, t0_ms: float, start_ms: float, signal: Signal, *names: str
) -> list[Observation]:
    """Read a whole simulation, but for a circuit's first transient, which datasets leave out."""
    if not signal.repeats and not start_ms:
        start_ms = max(signal.t0_ms - t0_ms, 0)
    return _on_clock(values, dt_ms, t0_ms, start_ms, signal, *names)


def _on_clock(
    values: np.ndarray, dt_ms: float, t0_ms: float, start_ms: float, signal: Signal, name: str,
    place: str,
) -> list[Observation]:  # fmt: skip
    """Resample at the signal's times, and cut ongoing activity into as many pieces as fit."""
    if signal.repeats:
        sweeps = [Sweep(n, dt_ms, v, t0_ms=t0_ms - start_ms) for n, v in enumerate(values)]
        traces = np.array([resample(sweep, signal, place) for sweep in sweeps])
        return [Observation(name, traces, None, are_sampled_too_slowly(sweeps, signal))]
    sweeps = [Sweep(n, dt_ms, v, t0_ms=t0_ms) for n, v in enumerate(values)]
    pieces = stretches(Recording(None, sweeps), signal, start_ms)
    return [Observation(f"{name}, {piece.name}", piece.signals) for piece in pieces]
