"""The patch-clamp sweeps of an NWB file, of version 1 or 2."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from factory.recordings.file_names import file_order
from factory.recordings.formats.nwb_series import (
    as_text,
    attribute,
    interval_ms,
    read_values,
    start_ms,
)
from factory.recordings.pairing import with_current
from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.signals.units import TO_NA
from factory.support.errors import FactoryError

_CLAMPED, _UNDRIVEN = "VoltageClampSeries", "IZeroClampSeries"
_RESPONSES = ("CurrentClampSeries", _UNDRIVEN, _CLAMPED)
_STIMULI = {"current": "CurrentClampStimulusSeries", "voltage": "VoltageClampStimulusSeries"}
_COMPENSATIONS = ("resistance_comp_correction", "whole_cell_capacitance_comp")
_NO_PROTOCOL = ("", "n/a", "na", "none", "no description", "placeholder", "unknown")
_MOST_BIAS_A = 1e-6


class _Stretch(NamedTuple):
    """A sweep's part of a series, which is usually all of it."""

    series: h5py.Group
    part: slice = slice(None)


_Pair = tuple[_Stretch, _Stretch | None]  # a response and its stimulus


def find_responses(file: h5py.File) -> list[h5py.Group]:
    return _series(file, ("acquisition", "acquisition/timeseries"), _RESPONSES)


def read_sweeps(path: Path, file: h5py.File, hints: Hints) -> Recording:
    responses = find_responses(file)
    electrodes = list(dict.fromkeys(map(_electrode, responses)))
    wanted = {_electrode(s) for s in responses if (_kind(s) == _CLAMPED) == hints.voltage_clamp}
    channel = hints.pick_channel(path, [electrode in wanted for electrode in electrodes])
    responses = [series for series in responses if _electrode(series) == electrodes[channel]]
    notes = [f"Electrode {channel} of {len(electrodes)} was read."] if len(electrodes) > 1 else []

    pairs = _pairs(file, responses, _STIMULI[hints.clamp])
    numbers = [_number(response.series) for response, _ in pairs]
    if None in numbers or len(set(numbers)) < len(numbers):
        numbers = list(range(len(pairs)))
    elif numbers != list(range(len(pairs))):
        notes.append("The sweeps have the file's own numbers.")
    sweeps = [
        _sweep(path, number or 0, pair, hints, notes)
        for number, pair in zip(numbers, pairs, strict=True)
    ]
    return Recording(path, sweeps, list(dict.fromkeys(notes)))


def _kind(series: h5py.HLObject) -> str:
    """Version 1 lists a series' types from the most general on."""
    return attribute(series, "ancestry") or attribute(series, "neurodata_type")


def _electrode(series: h5py.Group) -> object:
    if "electrode_name" in series:
        return as_text(series["electrode_name"][()])
    return series.get("electrode")


def _number(series: h5py.Group) -> int | None:
    """Version 1 has the sweep's number in its name: Sweep_12, or data_00012_AD0."""
    if "sweep_number" in series.attrs:
        return int(np.ravel(series.attrs["sweep_number"])[0])
    found = re.search(r"/(?:sweep|data)_(\d+)[^/]*$", series.name, re.IGNORECASE)
    return int(found[1]) if found and "ancestry" in series.attrs else None


def _series(file: h5py.File, groups: tuple[str, ...], kinds: tuple[str, ...]) -> list[h5py.Group]:
    found = [s for group in groups for s in file.get(group, {}).values() if s and _kind(s) in kinds]
    return sorted(found, key=lambda series: (_number(series) or 0, file_order(series.name)))


def _pairs(file: h5py.File, responses: list[h5py.Group], kind: str) -> list[_Pair]:
    """Pair responses and stimuli by the recordings table, or else by their numbers."""
    rows = _table_rows(file)
    stimuli = _series(file, ("stimulus/presentation",), (kind,))
    by_key = {_key(series): _Stretch(series) for series in stimuli}
    if len(by_key) < len(stimuli):
        by_key = {}  # they cannot be told apart
    pairs = []
    for series in responses:
        stimulus = by_key.get(_key(series))
        if len(responses) == len(stimuli) == 1 and _electrode(series) == _electrode(stimuli[0]):
            stimulus = _Stretch(stimuli[0])
        pairs += rows.get(series, [(_Stretch(series), stimulus)])
    return pairs


def _key(series: h5py.Group) -> tuple:
    """Without a sweep number, `response_3` goes with `stimulus_3`."""
    number = _number(series)
    in_name = tuple(map(int, re.findall(r"\d+", series.name.rpartition("/")[2])))
    return _electrode(series), (in_name or series.name) if number is None else number


def _table_rows(file: h5py.File) -> dict[h5py.Group, list[_Pair]]:
    table = file.get("general/intracellular_ephys/intracellular_recordings")
    rows: dict[h5py.Group, list[_Pair]] = {}
    if table is None:
        return rows

    def stretch(start: int, count: int, reference: h5py.Reference) -> _Stretch | None:
        # A row that lacks one of the two refers to the other, with a start of -1.
        return _Stretch(file[reference], slice(start, start + count)) if start >= 0 else None

    for ours, theirs in zip(
        table["responses/response"][()], table["stimuli/stimulus"][()], strict=True
    ):
        if response := stretch(*ours):
            rows.setdefault(response.series, []).append((response, stretch(*theirs)))
    return rows


def _values(stretch: _Stretch, largest_in_si: float, notes: list[str]) -> tuple[np.ndarray, str]:
    values, units = read_values(stretch.series, stretch.part)
    data = stretch.series["data"]
    if "ancestry" in stretch.series.attrs and data.attrs.get("conversion", 1.0) < 1:
        # The Allen Institute's first files are in SI units already, whatever their factor says.
        stored = data[stretch.part].astype(float)
        if 0 < np.abs(np.nan_to_num(stored)).max(initial=0) < largest_in_si:
            notes.append(
                "The values are in SI units as stored, so their conversion was not applied."
            )
            return stored, units
    return values, units


def _sweep(path: Path, number: int, pair: _Pair, hints: Hints, notes: list[str]) -> Sweep:
    response, stimulus = pair
    series = response.series
    dt_ms = interval_ms(path, series, hints, response.part)
    if (_kind(series) == _CLAMPED) != hints.voltage_clamp:
        return Sweep(number, dt_ms, None)
    protocol = _protocol(series) or (_protocol(stimulus.series) if stimulus else "")
    if hints.voltage_clamp:
        empty = Sweep(number, dt_ms, None, protocol=protocol, clamp="voltage")
        return _clamped_sweep(path, empty, pair, hints, notes)
    values, units = _values(response, 0.2, notes)
    if not (to_mv := hints.to_mv(units)):
        raise unknown_units(path, units)
    # Spike times are on the file's clock. For all else, a sweep starts at 0.
    t0_ms = start_ms(series) + (response.part.start or 0) * dt_ms if hints.imaging else 0.0
    sweep = Sweep(number, dt_ms, values * to_mv, None, t0_ms, protocol=protocol)
    if _kind(series) == _UNDRIVEN:
        return replace(sweep, current_na=np.zeros(sweep.samples))
    if stimulus is None or hints.imaging:
        return sweep
    current, units = _values(stimulus, 1e-7, notes)
    if units.lower() not in TO_NA:
        notes.append(f"Sweep {number}: its stimulus is in '{units}', and was not used.")
        return sweep
    current_na = current * TO_NA[units.lower()]
    current_na = _on_the_sweeps_times(path, current_na, response, stimulus, notes)
    # A sweep that was stopped ends in NaN. Its current is as long as what was recorded.
    if sweep.samples / 2 <= (recorded := _before_nan(values)) < sweep.samples:
        notes.append(
            f"Sweep {number} was stopped after {recorded * dt_ms:g} ms; its NaNs were cut."
        )
        sweep = replace(sweep, voltage_mv=values[:recorded] * to_mv)
    return with_current(sweep, current_na + _bias_na(series, notes), f"Sweep {number}", notes)


def _clamped_sweep(path: Path, sweep: Sweep, pair: _Pair, hints: Hints, notes: list[str]) -> Sweep:
    response, stimulus = pair
    series = response.series
    values, units = _values(response, 1e-7, notes)
    if units.lower() not in TO_NA:
        raise FactoryError(
            f"{path}: {series.name} is in '{units}', which is no current. Correct it."
        )
    if any(np.nan_to_num(series[key][()]).any() for key in _COMPENSATIONS if key in series):
        notes.append(
            "The amplifier compensated the series resistance or the cell's capacitance, which a "
            "simulated clamp does not."
        )
    sweep = replace(sweep, current_na=values * TO_NA[units.lower()])
    if stimulus is None:
        return sweep
    command, units = _values(stimulus, 0.2, notes)
    command = _on_the_sweeps_times(path, command, response, stimulus, notes)
    if not (to_mv := hints.to_mv(units)) or len(command) < _before_nan(values):
        notes.append(
            f"Sweep {sweep.number}: its command is too short or no voltage, and was not used."
        )
        return sweep
    samples = min(len(command), len(values))
    return replace(sweep, voltage_mv=to_mv * command[:samples], current_na=sweep.response[:samples])


def _before_nan(values: np.ndarray) -> int:
    return int(np.flatnonzero(~np.isnan(values)).max(initial=-1)) + 1


def _on_the_sweeps_times(
    path: Path, values: np.ndarray, response: _Stretch, stimulus: _Stretch, notes: list[str]
) -> np.ndarray:
    ours_ms = interval_ms(path, response.series, Hints(), response.part)
    theirs_ms = interval_ms(path, stimulus.series, Hints(), stimulus.part)
    samples = len(range(len(response.series["data"]))[response.part])
    if not math.isclose(ours_ms, theirs_ms, rel_tol=1e-4):
        if not math.isclose(samples * ours_ms, len(values) * theirs_ms, rel_tol=0.01):
            raise FactoryError(
                f"{path}: {response.series.name} is sampled every {ours_ms:g} ms, but its stimulus "
                f"every {theirs_ms:g} ms, and they differ in length. Correct their rates."
            )
        notes.append("The stimulus has a sampling rate of its own, and was put on the sweep's.")
        held = (np.arange(samples) * ours_ms / theirs_ms + 1e-6).astype(int)
        return values[np.minimum(held, len(values) - 1)]
    late = round((start_ms(stimulus.series) - start_ms(response.series)) / ours_ms)
    is_whole = not (response.part.start or stimulus.part.start)
    if is_whole and 0 < late <= samples - len(values):
        notes.append("The stimulus begins after the sweep does; outside it, it is 0.")
        return np.pad(values, (late, samples - late - len(values)))
    return values


def _bias_na(series: h5py.Group, notes: list[str]) -> float:
    """The schema keeps a holding current apart from the stimulus, in amperes."""
    if "bias_current" not in series:
        return 0.0
    bias = float(np.nan_to_num(np.ravel(series["bias_current"][()])[0]))
    if abs(bias) > _MOST_BIAS_A:
        notes.append("The bias current is too large to be in A; it was read as pA.")
        return bias / 1000
    return 1e9 * bias


def _protocol(series: h5py.Group) -> str:
    """The name is an attribute in version 2, and a dataset in version 1."""
    names = [
        as_text(series[key][()])
        for key in ("aibs_stimulus_name", "stimulus_description")
        if key in series
    ]
    names.append(attribute(series, "stimulus_description"))
    return next((name.strip() for name in names if name.strip().lower() not in _NO_PROTOCOL), "")
