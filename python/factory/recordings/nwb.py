"""Patch-clamp, extracellular and imaging series in NWB 2 files.

They are read with h5py: the few fields needed are fixed by the NWB schema, and PyNWB would first
build every object of the file, with whatever extensions it uses.
"""

import re
from pathlib import Path

import h5py
import numpy as np

from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.signals.units import TO_NA
from factory.support.errors import FactoryError

_RESPONSES = ("CurrentClampSeries", "IZeroClampSeries", "VoltageClampSeries")


def read_nwb(path: Path, hints: Hints) -> Recording:
    with h5py.File(path, "r", locking=False) as file:
        if hints.extracellular:
            return _field_potential(path, file, hints)
        responses = _series(file, "acquisition", _RESPONSES)
        if hints.imaging and not responses:
            return _fluorescence(path, file, hints)
        if not responses:
            raise FactoryError(
                f"{path} has no patch-clamp series under /acquisition, as NWB 2 has."
            )
        electrodes = list(dict.fromkeys(series.get("electrode") for series in responses))
        channel = hints.pick_channel(path, [True] * len(electrodes))
        responses = [
            series for series in responses if series.get("electrode") == electrodes[channel]
        ]
        stimuli = _stimuli(file, responses)
        sweeps = [
            _sweep(path, number, series, stimuli.get(series), hints)
            for number, series in enumerate(responses)
        ]
    notes = [f"Electrode {channel} of {len(electrodes)} was read."]
    return Recording(path, sweeps, notes if len(electrodes) > 1 else [])


def _field_potential(path: Path, file: h5py.File, hints: Hints) -> Recording:
    """The first series that is marked as an LFP, or else the first of any."""
    if not (found := _all_of_type(file, "ElectricalSeries")):
        raise FactoryError(f"{path} has no ElectricalSeries, in which NWB keeps field potentials.")
    series = min(found, key=lambda item: _attribute(item.parent, "neurodata_type") != "LFP")
    return _by_column(path, series, hints, len(found))


def _fluorescence(path: Path, file: h5py.File, hints: Hints) -> Recording:
    """The first series that is marked as ΔF/F, or else the first of any. Each ROI is a sweep."""
    if not (found := _all_of_type(file, "RoiResponseSeries") or _all_of_type(file, "TimeSeries")):
        raise FactoryError(f"{path} has no RoiResponseSeries, TimeSeries or patch-clamp series.")
    series = min(found, key=lambda item: _attribute(item.parent, "neurodata_type") != "DfOverF")
    return _by_column(path, series, hints, len(found))


def _all_of_type(file: h5py.File, kind: str) -> list[h5py.Group]:
    found: list[h5py.Group] = []
    file.visititems(
        lambda _, item: found.append(item) if _attribute(item, "neurodata_type") == kind else None
    )
    return found


def _by_column(path: Path, series: h5py.Group, hints: Hints, choices: int) -> Recording:
    values, units = _values(series)
    if not (to_mv := hints.to_mv(units)):
        raise unknown_units(path, units)
    dt_ms, columns = _interval_ms(path, series, hints), values.reshape(len(values), -1).T
    sweeps = [
        Sweep(n, dt_ms, column * to_mv, None, _start_ms(series, hints))
        for n, column in enumerate(columns)
    ]
    return Recording(path, sweeps, [f"{series.name} was read."] * (choices > 1))


def _start_ms(series: h5py.Group, hints: Hints) -> float:
    """Spike times are on the file's clock. For all else, a sweep starts at 0."""
    if not hints.imaging:
        return 0.0
    return 1000 * float(
        series["starting_time"][()] if "starting_time" in series else series["timestamps"][0]
    )


def _attribute(item: h5py.HLObject, name: str) -> str:
    value = item.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _series(file: h5py.File, group: str, types: tuple[str, ...]) -> list[h5py.Group]:
    """By sweep number, or else by name, with the numbers in it taken as numbers."""

    def order(series: h5py.Group) -> tuple:
        parts = re.split(r"(\d+)", series.name)
        return int(series.attrs.get("sweep_number", -1)), [
            int(p) if p.isdigit() else p for p in parts
        ]

    found = [s for s in file.get(group, {}).values() if _attribute(s, "neurodata_type") in types]
    return sorted(found, key=order)


def _stimuli(file: h5py.File, responses: list[h5py.Group]) -> dict[h5py.Group, h5py.Group]:
    """Each response's stimulus: from the recordings table, or by electrode and sweep number."""
    table = file.get("general/intracellular_ephys/intracellular_recordings")
    if table is not None:
        columns = (table[name]["timeseries"] for name in ("responses/response", "stimuli/stimulus"))
        pairs = {file[a]: file[b] for a, b in zip(*columns, strict=True)}
        return {a: b for a, b in pairs.items() if a != b}  # a row without a stimulus repeats itself

    def key(series: h5py.Group) -> tuple:
        return series.get("electrode"), series.attrs.get("sweep_number")

    given = _series(file, "stimulus/presentation", ("CurrentClampStimulusSeries",))
    by_key = {key(series): series for series in given if "sweep_number" in series.attrs}
    return {series: by_key[key(series)] for series in responses if key(series) in by_key}


def _values(series: h5py.Group) -> tuple[np.ndarray, str]:
    data = series["data"]
    gain = data.attrs.get("conversion", 1.0) * np.array(series.get("channel_conversion", 1.0))
    return data[()].astype(float) * gain + data.attrs.get("offset", 0.0), _attribute(data, "unit")


def _interval_ms(path: Path, series: h5py.Group, hints: Hints) -> float:
    if "starting_time" in series:
        dt_ms = 1000 / float(series["starting_time"].attrs["rate"])
    else:
        steps_ms = 1000 * np.diff(series["timestamps"][()])
        dt_ms = float(steps_ms.mean())
        if np.ptp(steps_ms) > 0.25 * dt_ms:
            raise FactoryError(f"{path}: {series.name} is not sampled evenly. Resample it.")
    return hints.dt_ms or dt_ms


def _sweep(
    path: Path, number: int, series: h5py.Group, stimulus: h5py.Group | None, hints: Hints
) -> Sweep:
    dt_ms = _interval_ms(path, series, hints)
    if _attribute(series, "neurodata_type") == "VoltageClampSeries":
        return Sweep(number, dt_ms, None)
    values, units = _values(series)
    if not (to_mv := hints.to_mv(units)):
        raise unknown_units(path, units)
    current_na = None
    if stimulus is not None:
        current, units = _values(stimulus)
        if units.lower() in TO_NA and len(current) == len(values):
            # The schema keeps a holding current apart from the stimulus, in amperes.
            bias_na = (
                1e9 * np.nan_to_num(series["bias_current"][()]) if "bias_current" in series else 0
            )
            current_na = current * TO_NA[units.lower()] + bias_na
    return Sweep(number, dt_ms, values * to_mv, current_na, _start_ms(series, hints))
