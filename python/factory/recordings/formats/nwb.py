"""Patch-clamp, extracellular and imaging series in NWB files.

They are read with h5py: the few fields needed are fixed by the NWB schema, and PyNWB would first
build every object of the file, with whatever extensions it uses. Nor does it read version 1.
"""

from pathlib import Path

import h5py

from factory.recordings.formats.nwb_series import attribute, interval_ms, read_values, start_ms
from factory.recordings.formats.nwb_sweeps import find_responses, read_sweeps
from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.support.errors import FactoryError


def read_nwb(path: Path, hints: Hints) -> Recording:
    with h5py.File(path, "r", locking=False) as file:
        if hints.extracellular:
            if not (found := _all_of_type(file, "ElectricalSeries")):
                raise FactoryError(
                    f"{path} has no ElectricalSeries, in which NWB keeps field potentials."
                )
            return _by_column(path, found, "LFP", hints)
        if find_responses(file):
            return read_sweeps(path, file, hints)
        if hints.imaging:
            found = _all_of_type(file, "RoiResponseSeries") or _all_of_type(file, "TimeSeries")
            if not found:
                raise FactoryError(
                    f"{path} has no RoiResponseSeries, TimeSeries or patch-clamp series."
                )
            return _by_column(path, found, "DfOverF", hints)
    raise FactoryError(f"{path} has no patch-clamp series under /acquisition.")


def _all_of_type(file: h5py.File, kind: str) -> list[h5py.Group]:
    found: list[h5py.Group] = []
    file.visititems(
        lambda _, item: found.append(item) if attribute(item, "neurodata_type") == kind else None
    )
    return found


def _by_column(path: Path, found: list[h5py.Group], mark: str, hints: Hints) -> Recording:
    """Read the first series with this mark, or else the first of any. Each column is a sweep."""
    series = min(found, key=lambda item: attribute(item.parent, "neurodata_type") != mark)
    values, units = read_values(series)
    if not (to_mv := hints.to_mv(units)):
        raise unknown_units(path, units)
    dt_ms, columns = interval_ms(path, series, hints), values.reshape(len(values), -1).T
    t0_ms = start_ms(series) if hints.imaging else 0.0  # spike times are on the file's clock
    sweeps = [Sweep(n, dt_ms, column * to_mv, None, t0_ms) for n, column in enumerate(columns)]
    return Recording(path, sweeps, [f"{series.name} was read."] if len(found) > 1 else [])
