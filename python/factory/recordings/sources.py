"""Making a recording of paths, sweeps or arrays."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from factory.recordings.checks.plausible import SHORTEST_STEP_MS
from factory.recordings.reading import finish, read_sources
from factory.recordings.recording import CLAMPS, Hints, Recording, Sweep
from factory.support.arguments import AnyPath, as_path, optional
from factory.support.errors import FactoryError, listing, suggest

_KEYS = ("voltage", "command", "current", "dt", "protocol")
_FORMS = (
    'Give paths, a Recording, Sweeps, or dicts such as {"voltage": mV, "current": nA, "dt": ms}.'
)


def as_recording(source: Any, *, current: AnyPath | None = None, **options: Any) -> Recording:
    """Return a checked recording. The options are those of `read_recording`.

    `source` is a path, a `Recording`, a `Sweep`, a dict of arrays, or a list of any one of those
    but recordings. A dict has "voltage" in mV, as (samples) or (sweeps, samples); "current" in nA,
    of that shape or one for all sweeps; "dt" in ms; and perhaps "protocol", a name. In
    voltage clamp it has "command" in mV, in the place of "voltage".

    A `Recording` that has had this `junction_potential` subtracted does not get it twice.
    """
    hints = Hints.of(**options)
    current = optional(as_path, current, "current")
    is_one = isinstance(source, str | os.PathLike | Sweep | Mapping | np.ndarray)
    if not is_one and not hasattr(source, "__iter__"):
        raise FactoryError(f"A recording cannot be made of {type(source).__name__}. {_FORMS}")
    items = [source] if is_one else list(source)
    if not items:
        raise FactoryError(f"No sweep was given. {_FORMS}")
    if all(isinstance(item, str | os.PathLike) for item in items):
        return read_sources(items, hints, current)
    if hints.channel is not None or hints.units or current or hints.holding_mv is not None:
        raise FactoryError(
            "channel, units, current and holding apply only to files. Leave them out."
        )
    if isinstance(source, Recording):
        return _read_before(source, hints)

    found: list[Sweep] = []
    for item in items:
        if isinstance(item, Sweep):
            found.append(_checked(item))
        elif isinstance(item, Mapping):
            found += _from_arrays(item, len(found), hints.dt_ms)
        else:
            raise FactoryError(f"A recording cannot be made of {type(item).__name__}. {_FORMS}")
    return finish(Recording(None, found), hints)


def require_currents(recording: Recording) -> Recording:
    """Keep the sweeps that can be fitted: those with a current and a changing voltage."""
    kept = [sweep for sweep in recording if sweep.current_na is not None]
    remedy = (
        "Give the folder or all the files, if the current is in files of its own; or add a column "
        "such as 'I (pA)'."
    )
    if not kept:
        raise FactoryError(
            f"{recording.label} holds no injected current, and a fit needs the stimulus. {remedy}"
        )
    if not np.ptp(np.concatenate([(s.stimulus_na.min(), s.stimulus_na.max()) for s in kept])):
        raise FactoryError(
            f"{recording.label} holds no stimulus: the injected current is "
            f"{kept[0].stimulus_na[0]:.3g} nA throughout. {remedy}"
        )
    flat = [s for s in kept if np.ptp(s.stimulus_na) and not np.ptp(s.response)]
    if not any(np.ptp(sweep.response) for sweep in kept):
        raise FactoryError(
            f"{recording.label} has no usable sweep: the voltage never changes, so it is no cell's "
            "in current clamp. Check the file, and `channel=`."
        )
    notes = list(recording.notes)
    if without := [sweep.name for sweep in recording if sweep.current_na is None]:
        notes.append(f"Passed over for having no current: {listing(without)}.")
    if flat:
        notes.append(
            f"Passed over for a voltage that never changes: {listing(s.name for s in flat)}."
        )
    return replace(recording, sweeps=[sweep for sweep in kept if sweep not in flat], notes=notes)


def require_commands(recording: Recording) -> Recording:
    """Keep the voltage-clamp sweeps that can be fitted."""
    kept = [s for s in recording if s.has_stimulus and np.ptp(s.response)]
    if not any(sweep.has_stimulus for sweep in recording):
        raise FactoryError(
            f"{recording.label} holds no voltage command, and a fit needs it. Add a column such as "
            "'command (mV)', or give its file with `current=`."
        )
    if not kept:
        raise FactoryError(
            f"{recording.label}: the current never changes. Check the file, and `channel=`."
        )
    notes = list(recording.notes)
    if passed := [sweep.name for sweep in recording if sweep not in kept]:
        notes.append(
            f"Passed over for no command, or a current that never changes: {listing(passed)}."
        )
    return replace(recording, sweeps=kept, notes=notes)


def _read_before(recording: Recording, hints: Hints) -> Recording:
    if recording.junction_mv and hints.junction_mv not in (0, recording.junction_mv):
        raise FactoryError(
            f"A junction potential of {recording.junction_mv:g} mV has been subtracted from this "
            f"recording already, so {hints.junction_mv:g} mV cannot be. Read it again with that."
        )
    if hints.dt_ms:
        raise FactoryError("dt does not apply to a recording that has been read. Leave it out.")
    if recording.junction_mv:
        hints = replace(hints, junction_mv=0.0)
    is_ready = all(s.name and s.protocol and s.clamp == hints.clamp for s in recording)
    if is_ready and not hints.junction_mv:
        return recording.only(hints.sweeps) if hints.sweeps else recording
    return finish(replace(recording, sweeps=[_checked(sweep) for sweep in recording]), hints)


def _from_arrays(arrays: Mapping[str, Any], first_number: int, dt_ms: float | None) -> list[Sweep]:
    for key in arrays:
        if key not in _KEYS:
            raise FactoryError(f"A recording has no key '{key}'. {suggest(str(key), _KEYS)}")
    dt_ms = arrays.get("dt", dt_ms)
    if "command" in arrays and "voltage" in arrays:
        raise FactoryError(
            "The arrays have both 'command' and 'voltage'. Keep that of their clamp."
        )
    clamp = "voltage" if "command" in arrays else "current"
    measured, imposed = ("current", "command") if clamp == "voltage" else ("voltage", "current")
    if measured not in arrays or dt_ms is None:
        raise FactoryError(
            f"The arrays lack '{'dt' if measured in arrays else measured}'. {_FORMS}"
        )
    responses = np.atleast_2d(_numbers(arrays[measured], measured))
    if responses.ndim > 2 or len(responses) > responses.shape[1]:
        raise FactoryError(
            f"{measured} has the shape {responses.shape}, and must be (samples) or "
            "(sweeps, samples)."
        )
    stimuli: Sequence[np.ndarray | None] = [None] * len(responses)
    if arrays.get(imposed) is not None:
        stimulus = _numbers(arrays[imposed], imposed)
        if stimulus.shape not in (responses.shape, responses.shape[1:], (1, responses.shape[1])):
            raise FactoryError(
                f"{imposed} has the shape {stimulus.shape} and {measured} {responses.shape}. "
                f"Give a {imposed} for each sample of the {measured}."
            )
        stimuli = list(np.broadcast_to(stimulus, responses.shape))
    protocol = str(arrays.get("protocol", ""))
    voltages, currents = (stimuli, responses) if clamp == "voltage" else (responses, stimuli)
    return [
        _checked(Sweep(number, dt_ms, *pair, protocol=protocol, clamp=clamp))
        for number, pair in enumerate(zip(voltages, currents, strict=True), first_number)
    ]


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        if not np.iscomplexobj(values):
            return np.array(values, float)
    except (TypeError, ValueError):
        pass
    raise FactoryError(
        f"{name} must be an array of real numbers. Sweeps of different lengths need a dict each."
    )


def _checked(sweep: Sweep) -> Sweep:
    """Check a caller's sweep, and convert its arrays to float64."""
    if not (isinstance(sweep.dt_ms, int | float | np.number) and 0 < sweep.dt_ms < math.inf):
        raise FactoryError(f"{sweep.place}: dt must be a positive number of ms, not {sweep.dt_ms}.")
    if sweep.dt_ms <= SHORTEST_STEP_MS:  # In seconds, that is 2 kHz.
        raise FactoryError(f"{sweep.place}: dt = {sweep.dt_ms:g} seems to be in seconds. Give ms.")
    if sweep.clamp not in CLAMPS:
        raise FactoryError(
            f"{sweep.place}: clamp must be 'current' or 'voltage', not {sweep.clamp!r}."
        )
    voltage_mv, current_na = sweep.voltage_mv, sweep.current_na
    if voltage_mv is not None:
        voltage_mv = _numbers(voltage_mv, f"{sweep.place}: the voltage")
    if current_na is not None:
        current_na = _numbers(current_na, f"{sweep.place}: the current")
    shapes = [values.shape for values in (voltage_mv, current_na) if values is not None]
    if len(set(shapes)) > 1 or any(len(shape) != 1 for shape in shapes):
        raise FactoryError(
            f"{sweep.place} has arrays of the shapes {listing(shapes)}. Its voltage and its "
            "current must both be (samples)."
        )
    return replace(sweep, dt_ms=float(sweep.dt_ms), voltage_mv=voltage_mv, current_na=current_na)
