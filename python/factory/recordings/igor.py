"""Igor binary waves, through igor2. A wave's columns are sweeps."""

from pathlib import Path

import numpy as np

from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.signals.units import TO_MS, TO_NA
from factory.support.errors import FactoryError
from factory.support.extras import require


def read_igor(path: Path, hints: Hints) -> Recording:
    wave = require("igor2.binarywave", "recordings").load(str(path))["wave"]
    header = wave["wave_header"]
    if "sfA" in header:  # version 5
        interval, time_units = header["sfA"][0], _text(header["dimUnits"][0])
    else:
        interval, time_units = header["hsA"], _text(header["xUnits"])
    time_units = time_units or _text(wave.get("dimension_units", b""))
    units = _text(header["dataUnits"]) or _text(wave.get("data_units", b""))
    # Igor's own unit of time is the second, and 1 is what a wave has when nobody has scaled it.
    to_ms = TO_MS.get(time_units.lower()) if time_units else 1000 * (interval <= 1e-3)
    if not (dt_ms := hints.dt_ms or float(interval) * (to_ms or 0)):
        raise FactoryError(f"{path} does not give its sampling interval in known units. Give --dt.")
    to_mv = hints.to_mv(units)
    if to_mv is None and units.lower() not in TO_NA:
        raise unknown_units(path, units)
    columns = np.asarray(wave["wData"], float).reshape(len(wave["wData"]), -1).T
    sweeps = [
        Sweep(number, dt_ms, values * to_mv)
        if to_mv
        else Sweep(number, dt_ms, None, values * TO_NA[units.lower()])
        for number, values in enumerate(columns)
    ]
    notes = (
        [] if time_units or hints.dt_ms else ["The time axis has no units; it was read as seconds."]
    )
    return Recording(path, sweeps, notes)


def _text(characters: bytes | np.ndarray) -> str:
    raw = characters if isinstance(characters, bytes) else characters.tobytes()
    return raw.partition(b"\0")[0].decode("latin-1").strip()
