"""Igor binary waves, through igor2. A wave's columns are sweeps."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from factory.recordings.checks.plausible import units_of_resting_voltage
from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.signals.units import TO_MS, TO_MV, TO_NA
from factory.support.errors import FactoryError
from factory.tables.headings import Role, read_heading

_EPOCH = datetime(1904, 1, 1)
_LARGEST_AMPERES = 1e-7  # no other units make a recording so small


def read_igor(path: Path, hints: Hints) -> Recording:
    from igor2 import binarywave

    return read_wave(path, binarywave.load(str(path))["wave"], hints)


def wave_name(wave: dict[str, Any]) -> str:
    return _text(wave["wave_header"]["bname"])


def read_wave(path: Path, wave: dict[str, Any], hints: Hints) -> Recording:
    values = np.asarray(wave["wData"])
    if values.dtype.kind not in "fiu" or values.ndim > 2:
        raise FactoryError(f"{path} must hold real numbers, as (samples) or (samples, sweeps).")
    notes: list[str] = []
    dt_ms = _interval_ms(path, wave, hints, notes)
    columns = np.atleast_2d(values.astype(float).T)
    units = _units(wave, columns, hints, notes)
    # A protocol's name, as the Blue Brain Project's acquisition software notes it.
    found = re.search(rb"PATTERNNAME0#([^\r\n]+)", wave.get("note") or b"")
    protocol = _text(found[1]) if found else ""
    if to_na := TO_NA.get(units.lower()):
        pairs = [(None, column * to_na) for column in columns]
    elif to_mv := hints.to_mv(units):
        pairs = [(column * to_mv, None) for column in columns]
    else:
        raise unknown_units(path, units)
    sweeps = [Sweep(number, dt_ms, *pair, protocol=protocol) for number, pair in enumerate(pairs)]
    seconds = int(wave["wave_header"]["creationDate"])
    return Recording(
        path,
        sweeps,
        notes,
        stored_units=units if units.lower() in TO_MV and not hints.units else "",
        recorded_at=_EPOCH + timedelta(seconds=seconds) if seconds else None,
    )


def _interval_ms(path: Path, wave: dict[str, Any], hints: Hints, notes: list[str]) -> float:
    if hints.dt_ms:
        return hints.dt_ms
    header = wave["wave_header"]
    if "sfA" in header:  # version 5
        interval, units = float(header["sfA"][0]), _text(header["dimUnits"][0])
    else:
        interval, units = float(header["hsA"]), _text(header["xUnits"])
    units = units or _text(wave.get("dimension_units", b""))
    # Igor's own unit of time is the second, and 1 is what a wave has when nobody has scaled it.
    if not units and interval <= 1e-3:
        units = "s"
        notes.append("The time axis has no units; it was read as seconds.")
    if units.lower() not in TO_MS or not 0 < interval < np.inf:
        raise FactoryError(
            f"{path} does not give its sampling interval in known units. Give `dt=`."
        )
    return float(f"{interval * TO_MS[units.lower()]:.9g}")


def _units(wave: dict[str, Any], columns: np.ndarray, hints: Hints, notes: list[str]) -> str:
    """Take the units from the header, the name, as in "Current-1 (A)", or else the size."""
    if units := _text(wave["wave_header"]["dataUnits"]) or _text(wave.get("data_units", b"")):
        return units
    if not columns.size:
        return "V"  # an aborted sweep, with nothing to convert
    heading = read_heading(wave_name(wave))
    if heading.factor and heading.role is not Role.TIME and heading.named is heading.role:
        notes.append(f"The wave has no units; by its name it was read as {heading.units}.")
        return heading.units
    if hints.intracellular and 0 < np.nanmax(np.abs(columns)) < _LARGEST_AMPERES:
        notes.append("The wave has no units; by its size it was read as a current in A.")
        return "A"
    can_guess = hints.intracellular and not hints.units and heading.named is not Role.CURRENT
    if can_guess and (guess := units_of_resting_voltage(columns.ravel())):
        notes.append(f"The voltage has no units; by its size it was read as {guess}.")
        return guess
    return ""


def _text(characters: bytes | np.ndarray) -> str:
    raw = characters if isinstance(characters, bytes) else characters.tobytes()
    return raw.partition(b"\0")[0].decode("latin-1").strip()
