"""Which sweeps are sound, and of the clamp that is wanted, and which must be passed over."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from factory.recordings.checks.voltage_clamp import in_voltage_clamp, not_in_current_clamp
from factory.recordings.recording import Hints, Sweep
from factory.support.errors import FactoryError, listing

_WILDEST_MV = 2000.0
_WILDEST_REST_MV = 250.0  # an unbalanced bridge goes further, but only while a current is on
_WILDEST_NA = 1e5  # what a squid's axon takes
# A cell's voltage begins below the first. Beside one, a trace that stays above the second is none.
_POLARISED_MV, _UNPOLARISED_MV = -30.0, -5.0
_FEWEST_SAMPLES, _FEWEST_ZEROS = 3, 20
_CLAMPED = "voltage clamp"
AS_VOLTAGE_CLAMP = (
    'To read it as that, give `clamp="voltage"`; a recipe needs stimulus.clamp = "voltage".'
)


def usable_sweeps(sweeps: list[Sweep], hints: Hints, notes: list[str]) -> list[Sweep]:
    """Keep the sound sweeps, without padding. One that was asked for is never dropped."""
    kept, passed, shortened = [], defaultdict(list), []
    errors = []
    unpadded = _without_padded_current if hints.voltage_clamp else _without_padding
    cuts = [unpadded(sweep) if hints.intracellular else sweep for sweep in sweeps]
    find_clamped = in_voltage_clamp if hints.voltage_clamp else not_in_current_clamp
    clamped = find_clamped(cuts) if hints.intracellular else set()
    has_cell = hints.is_current_clamp and any(
        cut not in clamped and _begins_polarised(cut) for cut in cuts
    )
    for sweep, cut in zip(sweeps, cuts, strict=True):
        if cut in clamped:
            cut = replace(cut, clamp="voltage")
        fault = (_clamp_fault if hints.voltage_clamp else _fault)(cut, sweep.samples)
        if not fault:
            _refuse_wrong_voltage(cut, hints)
            fault = _unpolarised(cut) if has_cell else None
        if fault:
            passed[fault[0]].append(_label(sweep, sweeps))
            errors.append(f"{sweep.place} {fault[1]}")
            continue
        _refuse_wrong_current(cut)
        if cut.samples < sweep.samples:
            shortened.append(_label(sweep, sweeps))
        if cut.current_na is not None and not np.isfinite(cut.current_na).all():
            notes.append(f"The current of {_label(sweep, sweeps)} has NaN, and was not used.")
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


def _label(sweep: Sweep, among: list[Sweep]) -> str:
    if sweep.path and among[0].path != among[-1].path:
        return f"sweep {sweep.number} of {sweep.path.name}"
    return f"sweep {sweep.number}"


def _unpadded_length(values: np.ndarray) -> int:
    return int(np.flatnonzero((values != 0) & ~np.isnan(values)).max(initial=-1)) + 1


def _without_padding(sweep: Sweep) -> Sweep:
    """Rigs fill the rest of a sweep that was stopped with zeros or NaN."""
    voltage_mv = sweep.voltage_mv
    if voltage_mv is None or not len(voltage_mv):
        return sweep
    samples = _unpadded_length(voltage_mv)
    # A trace that comes to zero by itself has been near it just before.
    ends_near_zero = samples and abs(voltage_mv[samples - 1]) < 5
    if samples == len(voltage_mv) or (ends_near_zero and not np.isnan(voltage_mv[-1])):
        return sweep
    current_na = None if sweep.current_na is None else sweep.current_na[:samples]
    return replace(sweep, voltage_mv=voltage_mv[:samples], current_na=current_na)


def _without_padded_current(sweep: Sweep) -> Sweep:
    if sweep.current_na is None:
        return sweep
    samples = _unpadded_length(sweep.current_na)
    # A noisy current is often 0 for a sample or two, and a clean one may settle there.
    is_noisy = samples > 2 and np.median(np.abs(np.diff(sweep.current_na[:samples], 2))) > 1e-4
    is_padded = is_noisy and sweep.samples - samples >= _FEWEST_ZEROS
    if not (is_padded or np.isnan(sweep.current_na[-1:]).any()):
        return sweep
    voltage_mv = None if sweep.voltage_mv is None else sweep.voltage_mv[:samples]
    return replace(sweep, voltage_mv=voltage_mv, current_na=sweep.current_na[:samples])


def _fault(sweep: Sweep, stored_samples: int) -> tuple[str, str] | None:
    """Return a reason for a note, and the rest of a sentence for an error."""
    choose = f"Choose a current-clamp file, `channel=` or `sweeps=`. {AS_VOLTAGE_CLAMP}"
    if sweep.clamp == "voltage":
        return _CLAMPED, f"has a voltage that was imposed: it is a voltage-clamp sweep. {choose}"
    if sweep.voltage_mv is None:
        return _CLAMPED, (
            f"holds a current and no voltage: it is a voltage-clamp sweep, or a stimulus. {choose}"
        )
    return _incomplete(sweep, sweep.voltage_mv, stored_samples)


def _clamp_fault(sweep: Sweep, stored_samples: int) -> tuple[str, str] | None:
    choose = "Choose a voltage-clamp file, `channel=` or `sweeps=`."
    if sweep.current_na is None:
        return (
            "current clamp",
            f"holds no measured current, so it is not in voltage clamp. {choose}",
        )
    for values in (sweep.current_na, sweep.voltage_mv):
        if values is not None and (fault := _incomplete(sweep, values, stored_samples)):
            return fault
    if sweep.clamp == "voltage":
        return None
    if sweep.voltage_mv is None:
        return "being a stimulus", f"holds a current of plain steps or ramps: a stimulus. {choose}"
    return "current clamp", (
        f"has a voltage that is no command of steps or ramps: it is a current-clamp sweep. {choose}"
        " In a table, a command of another shape needs the heading 'command (mV)'."
    )


def _begins_polarised(sweep: Sweep) -> bool:
    """A current may drive a model cell, which rests at 0 mV, as low as any neuron."""
    return sweep.voltage_mv is not None and bool(np.any(sweep.voltage_mv[:1] < _POLARISED_MV))


def _unpolarised(sweep: Sweep) -> tuple[str, str] | None:
    """Recognise a standard deviation, an idle channel or a pipette without a cell."""
    if (lowest_mv := np.min(sweep.response)) < _UNPOLARISED_MV:
        return None
    return f"never going below {_UNPOLARISED_MV:g} mV, as a cell's voltage does", (
        f"never goes below {lowest_mv:.2g} mV, so it is no membrane potential. Leave it out."
    )


def _incomplete(sweep: Sweep, values: np.ndarray, stored_samples: int) -> tuple[str, str] | None:
    if sweep.samples < max(_FEWEST_SAMPLES, stored_samples / 2):
        padding = " before its zeros or NaN" if sweep.samples < stored_samples else ""
        return "being aborted", (
            f"has only {sweep.samples:,} samples{padding}: it was aborted, or is too short."
        )
    if not (finite := np.isfinite(values)).all():
        when_ms = sweep.time_ms[finite.argmin()]
        return "NaN or infinity", f"has NaN or infinity at {when_ms:g} ms. Leave the sweep out."
    return None


def _refuse_wrong_voltage(sweep: Sweep, hints: Hints) -> None:
    if sweep.voltage_mv is None:
        return
    extreme_mv = np.abs(sweep.voltage_mv).max()
    in_volts = hints.intracellular and extreme_mv < 0.2 and np.median(sweep.voltage_mv) < -0.02
    rest_mv = min(abs(sweep.voltage_mv[0]), abs(np.median(sweep.voltage_mv)))
    if extreme_mv > _WILDEST_MV or in_volts or (hints.intracellular and rest_mv > _WILDEST_REST_MV):
        remedy = "Give `units=`." if sweep.path else "Give the voltage in mV."
        raise FactoryError(
            f"{sweep.place} reaches {'only ' if in_volts else ''}{extreme_mv:.3g} mV, so its units "
            f"must be wrong. {remedy}"
        )


def _refuse_wrong_current(sweep: Sweep) -> None:
    if sweep.current_na is not None:
        extreme_na = np.abs(sweep.current_na[np.isfinite(sweep.current_na)]).max(initial=0)
        if extreme_na > _WILDEST_NA:
            raise FactoryError(
                f"{sweep.place}: the current reaches {extreme_na:.3g} nA, so its units must be "
                "wrong. Correct them in the file."
            )
