"""A table's column of times: its units, and whether it is even."""

import math
from dataclasses import dataclass

import numpy as np

from factory.recordings.checks.plausible import SHORTEST_STEP_MS
from factory.recordings.formats.columns import TableColumn
from factory.recordings.recording import Hints
from factory.support.errors import FactoryError
from factory.tables.cells import RawTable, Rows

MAX_RESAMPLED = 50_000_000
_LONGEST_STEP_MS = 20.0  # of a membrane potential
_RESAMPLED_STEPS_MS = (0.1, 0.05, 0.025, 0.01)


@dataclass(frozen=True, eq=False)
class Timing:
    dt_ms: float
    t0_ms: float = 0.0
    uneven_ms: np.ndarray | None = None  # the file's own times, if they are not even

    def on_grid(self, values: np.ndarray, hold: bool = False) -> np.ndarray:
        """Between its samples a voltage is interpolated, and a current is held."""
        if self.uneven_ms is None:
            return values
        samples = math.ceil((self.uneven_ms[-1] - self.t0_ms) / self.dt_ms - 1e-6)
        grid_ms = self.t0_ms + self.dt_ms * np.arange(samples)
        if hold:
            return values[np.searchsorted(self.uneven_ms, grid_ms + 1e-6 * self.dt_ms) - 1]
        return np.interp(grid_ms, self.uneven_ms, values)


def first_uneven(times: np.ndarray) -> int | None:
    """Return the row that breaks the rhythm most, unless only rounding does."""
    steps = np.diff(times)
    step, spread = steps.mean(), np.ptp(steps)
    if spread < 0.05 * step:
        return None
    if spread < 0.5 * step:  # rounding does not add up, as a change of rate does
        drift = np.abs(times - times[0] - step * np.arange(len(times)))
        return None if drift.max() < max(2, 1e-3 * len(times)) * step else int(drift.argmax())
    return int(np.abs(steps - np.median(steps)).argmax()) + 1


def read_timing(
    table: RawTable, clock: TableColumn, rows: Rows, hints: Hints, notes: list[str]
) -> Timing:
    """`hints.dt_ms` overrides what the column says."""
    times = table.numbers(clock.raw, rows)
    if (row := first_uneven(times)) is not None:
        if not (hints.intracellular and _is_variable_step(times)):
            raise FactoryError(
                f"{table.where(row, rows)}: the times in {clock} are not evenly spaced after "
                f"{times[row - 1]:g}. Fill the gap, write the times with more digits, or if "
                "sweeps follow one another, number them in a column 'sweep'."
            )
        return _resampled(table, clock, times, hints, notes)
    step = float(np.diff(times).mean())
    to_ms = hints.dt_ms / step if hints.dt_ms else clock.factor
    if not to_ms:
        # Nobody samples a voltage slower than 1 kHz or faster than 200 kHz. Steps of 1 are a count.
        if clock.units or not (step <= 1.001e-3 or (0.0049 < step < 0.99 and not hints.imaging)):
            raise FactoryError(
                f"{table.path}: the units of its times are unknown. Give `dt=`, in ms."
            )
        to_ms = 1000 if step < 0.004 else 1
        notes.append(f"The times have no units; they were read as {'s' if to_ms > 1 else 'ms'}.")
    dt_ms = float(f"{step * to_ms:.9g}")
    is_absurd = dt_ms < SHORTEST_STEP_MS or (hints.intracellular and dt_ms >= _LONGEST_STEP_MS)
    if is_absurd and not hints.dt_ms:
        raise FactoryError(
            f"{table.path}: by {clock} its samples are {dt_ms:g} ms apart, so the units must be "
            "wrong. Correct the heading, or give `dt=`, in ms."
        )
    return Timing(dt_ms, float(times[0] * to_ms))


def _is_variable_step(times: np.ndarray) -> bool:
    """Tell a solver's times from even ones with gaps or rounding."""
    steps = np.diff(times)
    usual = np.median(steps)
    is_even_with_gaps = np.mean(np.abs(steps - usual) <= 0.25 * usual) > 2 / 3
    # A solver gives a time twice at each event.
    rises = steps.min() >= 0 and np.mean(steps == 0) < 0.1
    return bool(len(steps) >= 20 and rises and not is_even_with_gaps)


def _resampled(
    table: RawTable, clock: TableColumn, times: np.ndarray, hints: Hints, notes: list[str]
) -> Timing:
    if not clock.factor:
        raise FactoryError(
            f"{table.path}: the times in {clock} are not evenly spaced, and their units are "
            "unknown. Head the column 'time (ms)' or 'time (s)'."
        )
    times_ms = times * clock.factor
    steps_ms = np.diff(times_ms)
    shortest_ms = steps_ms[steps_ms > 0].min()
    fine_enough = [step for step in _RESAMPLED_STEPS_MS if step <= 1.001 * shortest_ms]
    dt_ms = hints.dt_ms or max(fine_enough, default=_RESAMPLED_STEPS_MS[-1])
    if not 3 <= (samples := np.ptp(times_ms) / dt_ms) <= MAX_RESAMPLED:
        raise FactoryError(
            f"{table.path}: its uneven times would give {samples:.3g} samples of {dt_ms:g} ms, "
            f"and 3 to {MAX_RESAMPLED:,} can be used. Check the units of {clock}, or give `dt=`."
        )
    notes.append(
        f"The times are {shortest_ms:.3g} to {steps_ms.max():.3g} ms apart; the trace was "
        f"interpolated to every {dt_ms:g} ms."
    )
    return Timing(dt_ms, float(times_ms[0]), times_ms)
