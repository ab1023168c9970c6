"""The values and times of one time series in an NWB file."""

from pathlib import Path

import h5py
import numpy as np

from factory.recordings.recording import Hints
from factory.support.errors import FactoryError


def as_text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return as_text(value.flat[-1]) if value.size else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def attribute(item: h5py.HLObject, name: str) -> str:
    return as_text(item.attrs.get(name, ""))


def read_values(series: h5py.Group, part: slice = slice(None)) -> tuple[np.ndarray, str]:
    data = series["data"]
    gain = data.attrs.get("conversion", 1.0) * np.array(series.get("channel_conversion", 1.0))
    return data[part].astype(float) * gain + data.attrs.get("offset", 0.0), attribute(data, "unit")


def interval_ms(path: Path, series: h5py.Group, hints: Hints, part: slice = slice(None)) -> float:
    if "starting_time" in series:
        dt_ms = 1000 / float(series["starting_time"].attrs["rate"])
    else:
        steps_ms = 1000 * np.diff(series["timestamps"][part])
        dt_ms = float(steps_ms.mean())
        if np.ptp(steps_ms) > 0.25 * dt_ms:
            raise FactoryError(f"{path}: {series.name} is not sampled evenly. Resample it.")
    if not (hints.dt_ms or 0 < dt_ms < np.inf):
        raise FactoryError(f"{path}: {series.name} has no sampling rate. Give `dt=`, in ms.")
    return hints.dt_ms or dt_ms


def start_ms(series: h5py.Group) -> float:
    """Return the start on the file's clock."""
    seconds = series["starting_time"][()] if "starting_time" in series else series["timestamps"][0]
    return 1000 * float(np.ravel(seconds)[0])
