"""Axon Binary Format, through pyABF."""

import warnings
from pathlib import Path

import numpy as np

from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.signals.units import TO_MV, TO_NA
from factory.support.extras import require


def read_abf(path: Path, hints: Hints) -> Recording:
    abf = require("pyabf", "recordings").ABF(str(path))
    inputs = [units.strip().lower() for units in abf.adcUnits]
    # In voltage clamp the first channel is the current, and a later one may echo the command.
    clamped = inputs[0] in TO_NA and abf.dacUnits[0].strip().lower() in TO_MV
    channel = hints.pick_channel(path, [units in TO_MV and not clamped for units in inputs])
    to_mv = hints.to_mv(inputs[channel])
    if to_mv is None and inputs[channel] not in TO_NA:
        raise unknown_units(path, abf.adcUnits[channel])
    dt_ms, sweeps = hints.dt_ms or 1000 / abf.dataRate, []
    for number in abf.sweepList:
        abf.setSweep(number, channel)
        values = np.array(abf.sweepY, float)
        if to_mv is None:
            sweeps.append(Sweep(number, dt_ms, None, values * TO_NA[inputs[channel]]))
            continue
        current_na = None
        if to_na := TO_NA.get((abf.sweepUnitsC or "").strip().lower()):
            # A command that came from a waveform file reads as NaN, with a warning, without it.
            with warnings.catch_warnings(action="ignore"):
                command = np.array(abf.sweepC, float)
            current_na = command * to_na if np.isfinite(command).all() else None
        sweeps.append(Sweep(number, dt_ms, values * to_mv, current_na))
    notes = [f"Channel {channel} ({abf.adcNames[channel]}) of {len(inputs)} was read."]
    return Recording(path, sweeps, notes if len(inputs) > 1 else [], len(inputs))
