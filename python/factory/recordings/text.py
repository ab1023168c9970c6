"""Text tables: a column for each sweep, perhaps after a column of times."""

from pathlib import Path

import numpy as np

from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.signals.units import TO_MS, TO_NA, time_first, units_of
from factory.support.errors import FactoryError
from factory.support.tables import read_numbers


def read_text_table(path: Path, hints: Hints) -> Recording:
    table = time_first(read_numbers(path))
    return _from_columns(path, table.values, table.header, hints)


def _from_columns(path: Path, values: np.ndarray, header: list[str], hints: Hints) -> Recording:
    if not header and values.shape[1] > len(values):
        values = values.T  # time runs along the longer axis
    if len(values) < 3:
        raise FactoryError(f"{path} has only {len(values)} samples: the trace is too short.")
    columns, units = list(values.T), [units_of(name) for name in header] or [""] * values.shape[1]
    notes: list[str] = []
    dt_ms, t0_ms = hints.dt_ms, 0.0
    rises = len(columns) > 1 and np.mean(np.diff(columns[0]) > 0) > 0.99
    if rises or units[0].lower() in TO_MS:
        dt_ms, t0_ms = _timing(path, columns.pop(0), units.pop(0), hints, notes)
    if not dt_ms:
        raise FactoryError(
            f"{path} has no column of times, so its frame rate is unknown. "
            "Give the sampling interval with --dt, in ms."
        )

    pairs = list(zip(columns, units, strict=True))
    currents = [column * TO_NA[unit.lower()] for column, unit in pairs if unit.lower() in TO_NA]
    voltages = [
        column * _to_mv(path, column, unit, hints, notes)
        for column, unit in pairs
        if unit.lower() not in TO_NA
    ]
    if not voltages:
        return Recording(path, [Sweep(0, dt_ms, None)])
    paired = currents if len(currents) == len(voltages) else (currents or [None]) * len(voltages)
    if len(paired) != len(voltages):
        raise FactoryError(f"{path} needs one current column for all its sweeps, or one for each.")
    sweeps = [Sweep(i, dt_ms, voltage, paired[i], t0_ms) for i, voltage in enumerate(voltages)]
    return Recording(path, sweeps, list(dict.fromkeys(notes)))


def _timing(
    path: Path, times: np.ndarray, units: str, hints: Hints, notes: list[str]
) -> tuple[float, float]:
    steps = np.diff(times)
    step = float(steps.mean())
    if not np.ptp(steps) < 0.5 * step:
        worst = times[np.abs(steps - np.median(steps)).argmax()]
        raise FactoryError(
            f"{path}: the times are not evenly spaced after {worst:g}. Fill the gap, or if sweeps "
            "follow one another, give each its own column."
        )
    to_ms = hints.dt_ms / step if hints.dt_ms else TO_MS.get(units.lower())
    if not to_ms:
        # Nobody samples a voltage slower than 1 kHz or faster than 200 kHz. Steps of 1 are a count.
        if units or not (step <= 1.001e-3 or (0.0049 < step < 0.99 and not hints.imaging)):
            raise FactoryError(f"{path}: the units of its times are unknown. Give --dt, in ms.")
        to_ms = 1000 if step < 0.004 else 1
        notes.append(f"The times have no units; they were read as {'s' if to_ms > 1 else 'ms'}.")
    return float(f"{step * to_ms:.9g}"), float(times[0] * to_ms)


def _to_mv(path: Path, column: np.ndarray, units: str, hints: Hints, notes: list[str]) -> float:
    if to_mv := hints.to_mv(units):
        return to_mv
    if np.isnan(column).all():
        return 1  # refused later, for its NaN
    # A neuron spends much of its time between -200 and -30 mV, which in volts looks quite unlike.
    resting = np.nanpercentile(column, 20)
    for name, factor in (("mV", 1), ("V", 1000)):
        if not units and not hints.extracellular and -200 <= resting * factor <= -30:
            notes.append(f"The voltage has no units; by its size it was read as {name}.")
            return factor
    raise unknown_units(path, units)
