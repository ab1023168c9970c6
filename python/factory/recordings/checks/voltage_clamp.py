"""Which sweeps are sound voltage-clamp sweeps, and their commands."""

import math
from dataclasses import replace

import numpy as np

from factory.recordings.recording import Recording, Sweep
from factory.support.errors import FactoryError

_SETTLED_MS = 0.5  # a clamp moves the voltage within this, and a current cannot
_STEADY_MV = 2.0  # the span of a monitor's noise
_NEAR_ZERO_MV = 1.0
_MOST_CORNERS_SHARE = 0.02  # of the samples, in a command of steps and ramps
_LEAST_JUMP_SHARE = 0.01  # of a command's span


def is_clamped(voltage_mv: np.ndarray, current_na: np.ndarray | None, dt_ms: float) -> bool:
    """Recognise a command: it steps at once, and the current is not its copy."""
    lag = max(round(_SETTLED_MS / dt_ms), 1)
    if current_na is None or dt_ms > _SETTLED_MS or len(voltage_mv) < 20 * lag:
        return False
    span_mv = float(np.ptp(voltage_mv))
    changes_mv = np.abs(voltage_mv[lag:] - voltage_mv[:-lag])
    if span_mv < 4 or changes_mv.max() < 0.45 * span_mv:
        return False
    # Between its jumps a command is level, where a membrane is still charging.
    jumps = np.flatnonzero(changes_mv > 0.1 * span_mv)
    bounds = zip([0, *(jumps + 3 * lag)], [*(jumps - lag), len(voltage_mv)], strict=True)
    levels = [slice(start, stop) for start, stop in bounds if stop - start > 4 * lag]
    medians_mv = [np.median(voltage_mv[level]) for level in levels]
    if len(levels) < 2 or np.ptp(medians_mv) < 0.7 * span_mv:
        return False
    for level, median_mv in zip(levels, medians_mv, strict=True):
        if abs(voltage_mv[level][: 2 * lag].mean() - median_mv) > 0.03 * span_mv:
            return False
    # The current that charges the membrane so fast dwarfs the steady one.
    steady_na = np.ptp([np.median(current_na[level]) for level in levels])
    return bool(np.ptp(current_na) > 1.5 * steady_na)


def shows_voltage_clamp(sweep: Sweep) -> bool:
    """Return whether the file or the signals show that the voltage was imposed."""
    voltage_mv, current_na = sweep.voltage_mv, sweep.current_na
    if sweep.clamp == "voltage":
        return True
    if current_na is None or len(current_na) < 3 or _is_drawn(current_na):
        return False
    return (
        voltage_mv is None
        or _is_drawn(voltage_mv)
        or is_clamped(voltage_mv, current_na, sweep.dt_ms)
    )


def in_voltage_clamp(sweeps: list[Sweep]) -> set[Sweep]:
    """A steady sweep, as under a step of 0 mV, counts as the rest of its file does."""
    evident = set(filter(shows_voltage_clamp, sweeps))
    steady = {sweep for sweep in sweeps if evident and _is_steady(sweep)}
    unclamped_files = {sweep.path for sweep in set(sweeps) - evident - steady}
    return evident | {sweep for sweep in steady if sweep.path not in unclamped_files}


def not_in_current_clamp(sweeps: list[Sweep]) -> set[Sweep]:
    """Return the sweeps whose voltage is imposed, and steady ones among only such."""

    def is_imposed(sweep: Sweep) -> bool:
        if sweep.voltage_mv is None or not sweep.samples or not np.ptp(sweep.voltage_mv) > 0:
            return False
        clamped = is_clamped(sweep.voltage_mv, sweep.current_na, sweep.dt_ms)
        return clamped or shows_voltage_clamp(sweep)

    imposed = set(filter(is_imposed, sweeps))
    steady = {sweep for sweep in sweeps if imposed and _is_steady(sweep)}
    files = {s.path for s in imposed} - {s.path for s in set(sweeps) - imposed - steady}
    return imposed | {sweep for sweep in steady if sweep.path in files}


def _is_steady(sweep: Sweep) -> bool:
    if sweep.voltage_mv is None or sweep.current_na is None or not sweep.samples:
        return False
    return bool(np.ptp(sweep.voltage_mv) < _STEADY_MV)


def _is_drawn(values: np.ndarray) -> bool:
    """Recognise straight lines with a few corners, which no response is."""
    if not np.isfinite(values).all():
        return False
    rounding = 2e-5 * np.abs(values).max()
    corners = np.flatnonzero(np.abs(np.diff(values, 2)) > 4 * rounding) + 1
    if len(corners) > max(8, _MOST_CORNERS_SHARE * len(values)):
        return False
    # A slow curve bends too little from sample to sample, but is no straight line either.
    knots = [0, *corners, len(values) - 1]
    straight = np.interp(np.arange(len(values)), knots, values[knots])
    return bool(np.abs(values - straight).max() <= 1e-3 * np.ptp(values) + 4 * rounding)


def command_jumps(command_mv: np.ndarray) -> np.ndarray:
    """Return the first sample at each level that the command reaches at once."""
    changes_mv = np.abs(np.diff(command_mv, prepend=command_mv[0]))
    before_mv = np.append(0, changes_mv[:-1])
    is_jump = (changes_mv > _LEAST_JUMP_SHARE * np.ptp(command_mv)) & (changes_mv > 5 * before_mv)
    return np.flatnonzero(is_jump)


def with_commands_of(recording: Recording, commands: Recording) -> Recording:
    """Sweeps are matched by their numbers. A single command serves for all."""
    by_number, sweeps = {sweep.number: sweep for sweep in commands}, []
    clamped = in_voltage_clamp(recording.sweeps)
    for sweep in recording:
        other = commands[0] if len(commands) == 1 else by_number.get(sweep.number)
        if other is None or other.voltage_mv is None:
            raise FactoryError(f"`current=`: {commands.label} holds no voltage for {sweep.place}.")
        if (
            not math.isclose(sweep.dt_ms, other.dt_ms, rel_tol=1e-4)
            or other.samples < sweep.samples
        ):
            raise FactoryError(
                f"{sweep.place} has {sweep.samples:,} samples {sweep.dt_ms:g} ms apart, but its "
                f"command in {commands.label} has {other.samples:,}, {other.dt_ms:g} ms apart. "
                "Sample them alike."
            )
        # A sweep that was recorded in current clamp stays one, whatever command is given.
        if sweep in clamped:
            sweep = replace(sweep, voltage_mv=other.voltage_mv[: sweep.samples], clamp="voltage")
        sweeps.append(sweep)
    return replace(recording, sweeps=sweeps)


def with_holding(recording: Recording, holding_mv: float | None) -> Recording:
    """An amplifier may add a holding voltage of its own, of which the file then knows nothing."""
    firsts_mv: dict[object, list[float]] = {}
    for sweep in recording:
        if sweep.voltage_mv is not None:
            firsts_mv.setdefault(sweep.path, []).append(sweep.command_mv[0] + recording.junction_mv)
    for path, own_mv in firsts_mv.items():
        is_relative = np.abs(own_mv).max() < _NEAR_ZERO_MV
        if is_relative and holding_mv is None:
            raise FactoryError(
                f"{path}: the command begins at 0 mV, so it may lack the amplifier's holding "
                "voltage. Give that with `holding=`, or confirm it with `holding=0`."
            )
        if holding_mv and not is_relative:
            raise FactoryError(
                f"{path}: the command begins at {max(own_mv, key=abs):.3g} mV, so it has its "
                "holding voltage already. Leave out `holding=`."
            )
    if not holding_mv:
        return recording
    sweeps = [
        s if s.voltage_mv is None else replace(s, voltage_mv=s.voltage_mv + holding_mv)
        for s in recording
    ]
    note = f"A holding voltage of {holding_mv:g} mV was added to the command."
    return replace(recording, sweeps=sweeps, notes=[*recording.notes, note])
