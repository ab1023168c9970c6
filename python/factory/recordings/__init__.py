"""Current-clamp recordings from ABF, NWB, Igor, text and NumPy files."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from factory.recordings.abf import read_abf
from factory.recordings.arrays import read_numpy
from factory.recordings.igor import read_igor
from factory.recordings.nwb import read_nwb
from factory.recordings.recording import Hints, Recording, Sweep
from factory.recordings.text import read_text_table
from factory.support.errors import FactoryError, listing

__all__ = [
    "ACQUISITION_FORMATS",
    "READERS",
    "Hints",
    "Recording",
    "Sweep",
    "count_sweep_spikes",
    "read_file",
    "read_recording",
    "summarise",
]

MAX_FILE_BYTES = 8 * 2**30
ACQUISITION_FORMATS = {".abf": read_abf, ".nwb": read_nwb, ".ibw": read_igor}
READERS = ACQUISITION_FORMATS | {".npy": read_numpy}
READERS |= dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_text_table)

_WILDEST_MV = 2000


def read_file(path: Path, hints: Hints) -> Recording:
    """The sweeps of a file, which may hold voltages, currents or both."""
    if path.suffix.lower() not in READERS:
        raise FactoryError(
            f"{path} is not a recording: its name must end in {listing(READERS, 9)}."
        )
    if not path.is_file():
        raise FactoryError(f"{path} does not exist.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise FactoryError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GB. Split it.")
    try:
        recording = READERS[path.suffix.lower()](path, hints)
    except (FactoryError, PermissionError):
        raise
    except Exception as error:  # the formats' libraries raise all sorts for a damaged file
        raise FactoryError(
            f"{path} cannot be read as a {path.suffix} file ({type(error).__name__}: "
            f"{str(error)[:200]}). Check that it is whole, and of that format."
        ) from None
    return recording.only(hints.sweeps) if hints.sweeps else recording


def read_recording(path: Path, hints: Hints) -> Recording:
    """Sweeps that all have a sound voltage, with the junction potential taken off."""
    recording = read_file(path, hints)
    sweeps = []
    for sweep in recording.sweeps:
        place = f"{path}, sweep {sweep.number}"
        if sweep.voltage_mv is None:
            raise FactoryError(
                f"{place} holds a current and no voltage: it is a voltage-clamp sweep, or a "
                "stimulus. Choose a current-clamp file, --channel or --sweeps."
            )
        if not np.isfinite(sweep.voltage_mv).all():
            when_ms = sweep.time_ms[np.isfinite(sweep.voltage_mv).argmin()]
            raise FactoryError(
                f"{place} has NaN or infinity at {when_ms:g} ms. Leave the sweep out."
            )
        if (extreme := np.abs(sweep.voltage_mv).max()) > _WILDEST_MV:
            raise FactoryError(
                f"{place} reaches {extreme:.3g} mV, so its units must be wrong. Give --units."
            )
        sweeps.append(replace(sweep, voltage_mv=sweep.voltage_mv - hints.junction_mv))
    notes = [f"A junction potential of {hints.junction_mv:g} mV was subtracted."]
    return replace(
        recording, sweeps=sweeps, notes=recording.notes + notes * bool(hints.junction_mv)
    )


def count_sweep_spikes(voltage_mv: np.ndarray, dt_ms: float) -> int:
    """Peaks above -20 mV that stand 20 mV over their surroundings, within 10 ms on each side.

    One threshold would not do: a real cell's plateau can lie higher than another's spikes.
    """
    from scipy.signal import find_peaks  # slow to import, and every recipe imports this module

    with warnings.catch_warnings(action="ignore"):  # about flat tops
        window, apart = max(3, round(20 / dt_ms)), max(1, round(1 / dt_ms))
        return len(
            find_peaks(voltage_mv, height=-20, prominence=20, wlen=window, distance=apart)[0]
        )


def summarise(recording: Recording) -> dict[str, Any]:
    """Lists have an entry for each sweep."""
    sweeps = recording.sweeps
    voltages = [np.asarray(sweep.voltage_mv) for sweep in sweeps]
    currents = [sweep.current_na for sweep in sweeps]
    return {
        "kind": "recording",
        "dt_ms": sweeps[0].dt_ms,
        "sweeps": [sweep.number for sweep in sweeps],
        "duration_ms": [len(sweep.time_ms) * sweep.dt_ms for sweep in sweeps],
        "first_mv": [round(float(voltage[0]), 2) for voltage in voltages],
        "spikes": [count_sweep_spikes(v, s.dt_ms) for v, s in zip(voltages, sweeps, strict=True)],
        "current_na": [None if i is None else [float(i.min()), float(i.max())] for i in currents],
        "notes": recording.notes,
    }
