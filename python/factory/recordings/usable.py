"""Which sweeps are sound current-clamp sweeps, and which must be passed over."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from factory.recordings.recording import Hints, Sweep
from factory.support.errors import FactoryError, listing

_WILDEST_MV = 2000.0
_WILDEST_REST_MV = 250.0  # an unbalanced bridge goes further, but only while a current is on
_WILDEST_NA = 1e5  # what a squid's axon takes
_FEWEST_SAMPLES = 3
_CLAMPED = "voltage clamp"
_SETTLED_MS = 0.5  # a clamp moves the voltage within this, and a current cannot


def usable_sweeps(sweeps: list[Sweep], hints: Hints, notes: list[str]) -> list[Sweep]:
    """Sweeps with a finite voltage and no padding. A sweep that was asked for is never dropped."""
    kept, passed, shortened = [], defaultdict(list), []
    errors = []
    for sweep in sweeps:
        cut = _without_padding(sweep) if hints.intracellular else sweep
        if fault := _fault(cut, sweep.samples, hints):
            passed[fault[0]].append(short_name(sweep, sweeps))
            errors.append(f"{sweep.place} {fault[1]}")
            continue
        _refuse_wrong_units(cut, hints)
        if cut.samples < sweep.samples:
            shortened.append(short_name(sweep, sweeps))
        if cut.current_na is not None and not np.isfinite(cut.current_na).all():
            notes.append(f"The current of {short_name(sweep, sweeps)} has NaN, and was not used.")
            cut = replace(cut, current_na=None)
        kept.append(cut)
    if errors and (hints.sweeps or len(sweeps) == 1 or not hints.intracellular):
        raise FactoryError(errors[0])
    if not kept:
        raise FactoryError(f"There is no usable sweep among the {len(sweeps)}: {errors[0]}")
    notes += [f"Passed over for {reason}: {listing(names)}." for reason, names in passed.items()]
    if shortened:
        notes.append(f"Padding of zeros or NaN was cut from the end of {listing(shortened)}.")
    return kept


def short_name(sweep: Sweep, among: list[Sweep]) -> str:
    has_several_files = sweep.path and among[0].path != among[-1].path
    return f"sweep {sweep.number}" + (
        f" of {sweep.path.name}" if sweep.path and has_several_files else ""
    )


def is_clamped(voltage_mv: np.ndarray, current_na: np.ndarray | None, dt_ms: float) -> bool:
    """Whether the voltage is a command: it steps at once, and the current is not its copy."""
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


def _without_padding(sweep: Sweep) -> Sweep:
    """Rigs fill the rest of a sweep that was stopped with zeros or NaN."""
    voltage_mv = sweep.voltage_mv
    if voltage_mv is None or not len(voltage_mv):
        return sweep
    recorded = np.flatnonzero((voltage_mv != 0) & ~np.isnan(voltage_mv))
    samples = int(recorded[-1]) + 1 if len(recorded) else 0
    # A trace that comes to zero by itself has been near it just before.
    ends_near_zero = samples and abs(voltage_mv[samples - 1]) < 5
    if samples == len(voltage_mv) or (ends_near_zero and not np.isnan(voltage_mv[-1])):
        return sweep
    current_na = None if sweep.current_na is None else sweep.current_na[:samples]
    return replace(sweep, voltage_mv=voltage_mv[:samples], current_na=current_na)


def _fault(sweep: Sweep, stored_samples: int, hints: Hints) -> tuple[str, str] | None:
    """A reason for a note, and the rest of a sentence for an error."""
    choose = "Choose a current-clamp file, --channel or --sweeps."
    if sweep.voltage_mv is None:
        return _CLAMPED, (
            f"holds a current and no voltage: it is a voltage-clamp sweep, or a stimulus. {choose}"
        )
    if sweep.samples < max(_FEWEST_SAMPLES, stored_samples / 2):
        padding = " before its zeros or NaN" if sweep.samples < stored_samples else ""
        return "being aborted", (
            f"has only {sweep.samples:,} samples{padding}: it was aborted, or is too short."
        )
    if not (finite := np.isfinite(sweep.voltage_mv)).all():
        when_ms = sweep.time_ms[finite.argmin()]
        return "NaN or infinity", f"has NaN or infinity at {when_ms:g} ms. Leave the sweep out."
    if hints.intracellular and is_clamped(sweep.voltage_mv, sweep.current_na, sweep.dt_ms):
        return _CLAMPED, f"has a voltage that goes in steps: it is a voltage-clamp sweep. {choose}"
    return None


def _refuse_wrong_units(sweep: Sweep, hints: Hints) -> None:
    assert sweep.voltage_mv is not None
    extreme_mv = np.abs(sweep.voltage_mv).max()
    in_volts = hints.intracellular and extreme_mv < 0.2 and np.median(sweep.voltage_mv) < -0.02
    rest_mv = min(abs(sweep.voltage_mv[0]), abs(np.median(sweep.voltage_mv)))
    if extreme_mv > _WILDEST_MV or in_volts or (hints.intracellular and rest_mv > _WILDEST_REST_MV):
        remedy = "Give --units." if sweep.path else "Give the voltage in mV."
        raise FactoryError(
            f"{sweep.place} reaches {'only ' if in_volts else ''}{extreme_mv:.3g} mV, so its units "
            f"must be wrong. {remedy}"
        )
    if sweep.current_na is not None:
        extreme_na = np.abs(sweep.current_na[np.isfinite(sweep.current_na)]).max(initial=0)
        if extreme_na > _WILDEST_NA:
            raise FactoryError(
                f"{sweep.place}: the current reaches {extreme_na:.3g} nA, so its units must be "
                "wrong. Correct them in the file."
            )
