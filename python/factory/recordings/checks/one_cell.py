"""Signs that sweeps are of two cells, or that some have the wrong units.

One cell may well have a sampling rate for each protocol, and drift by some millivolts.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from factory.recordings.file_names import cell_in_name
from factory.recordings.protocols import shape_of
from factory.recordings.recording import Recording, Sweep
from factory.signals.units import TO_MV
from factory.support.errors import FactoryError

_ONE_AT_A_TIME = "Give the files of one cell; `factory fit --each` fits several."
_LONGEST_PAUSE = timedelta(hours=12)  # no patch lasts so long
_DRIFT_MV = 20.0
_DRIFT_AT_OTHER_RATE_MV = 8.0
_MOST_MOHM = 20_000.0  # above any seal
_LEAST_MOHM = 1.0  # below any neuron under a current of many nA
_UNUSUAL_NA = 10.0


def check_files(files: Sequence[Recording]) -> None:
    """Refuse files whose names or headers show two cells."""
    named = [(cell_in_name(file.path.stem), file) for file in files if file.path]
    cells = {cell: file for cell, file in named if cell}
    for (one, first), (other, second) in combinations(cells.items(), 2):
        if one[1] != other[1] or (one[0] and other[0]):
            raise FactoryError(
                f"By their names, {first.path} and {second.path} are two cells. {_ONE_AT_A_TIME}"
            )

    units = {TO_MV.get(file.stored_units.lower()): file for file in files if file.stored_units}
    for first, second in combinations(units.values(), 2):
        raise FactoryError(
            f"{first.path} has its voltage in {first.stored_units} and {second.path} in "
            f"{second.stored_units}, so they seem to be two cells. {_ONE_AT_A_TIME} If they are "
            "one, save them in the same units."
        )

    dated = sorted(
        (file.recorded_at, place) for place, file in enumerate(files) if file.recorded_at
    )
    for before, ((early, first_place), (late, second_place)) in enumerate(pairwise(dated), 1):
        # A stray date among many is a file that was saved again.
        is_stray = min(before, len(dated) - before) < 0.1 * len(dated)
        if late - early > _LONGEST_PAUSE and not is_stray:
            raise FactoryError(
                f"{files[first_place].path} was recorded on {early:%Y-%m-%d} and "
                f"{files[second_place].path} on {late:%Y-%m-%d}, so they are two cells. "
                f"{_ONE_AT_A_TIME}"
            )


def check_folders(sweeps: Sequence[Sweep], given: Sequence[Path]) -> None:
    """The folders within a cell's own may each hold a protocol, but not the same one."""
    named = {*given, *(path.parent for path in given if not path.is_dir())}
    first_folder: dict[str, Path] = {}
    for sweep in sweeps:
        if sweep.path is None or sweep.path.parent in named:
            continue
        folder = first_folder.setdefault(sweep.protocol, sweep.path.parent)
        if folder != sweep.path.parent:
            raise FactoryError(
                f"{folder} and {sweep.path.parent} both hold the protocol '{sweep.protocol}', so "
                f"they seem to be two cells. {_ONE_AT_A_TIME} If they are one, name each folder."
            )


@dataclass(frozen=True)
class _Series:
    """Sweeps of one protocol at one rate: of one file, or of files with a sweep each."""

    first: Sweep
    resting_mv: float
    holding_na: float | None
    step_na: float  # the largest departure from the holding current
    response_mv: float  # of the voltage to that


def check_sweeps(sweeps: Sequence[Sweep], named_protocols: set[str]) -> None:
    """Refuse sweeps whose values show two cells or wrong units."""
    per_file = Counter(sweep.path for sweep in sweeps)
    groups = defaultdict(list)
    for sweep in sweeps:
        shares_file = per_file[sweep.path] > 1
        alone = sweep.path if shares_file or sweep.protocol not in named_protocols else None
        groups[alone, sweep.protocol, f"{sweep.dt_ms:.4g}"].append(sweep)
    series = [_series(group) for group in groups.values()]
    for each in series:
        _check_resistance(each)
    for one, other in combinations(series, 2):
        # A single file is of one cell, whatever befell that.
        if one.first.path is None or one.first.path != other.first.path:
            _check_rates(one, other, named_protocols)
            _check_levels(one, other)


def _series(sweeps: list[Sweep]) -> _Series:
    resting_mv, holding_na, steps = [], [], [(0.0, 0.0)]
    for sweep in sweeps:
        assert sweep.voltage_mv is not None
        start = slice(max(min(round(2 / sweep.dt_ms), sweep.samples // 20), 1))
        resting_mv.append(np.median(sweep.voltage_mv[start]))
        if sweep.current_na is not None:
            holding_na.append(np.median(sweep.current_na[start]))
            departure_na = np.abs(sweep.current_na - holding_na[-1])
            on = departure_na >= departure_na.max() / 2
            response_mv = np.abs(sweep.voltage_mv[on] - resting_mv[-1]).mean()
            steps.append((float(np.median(departure_na[on])), float(response_mv)))
    holding = float(np.median(holding_na)) if holding_na else None
    return _Series(sweeps[0], float(np.median(resting_mv)), holding, *max(steps))


def _check_resistance(series: _Series) -> None:
    if not series.step_na:
        return
    resistance_mohm = series.response_mv / series.step_na
    too_small = resistance_mohm > _MOST_MOHM and series.step_na < 0.002 and series.response_mv > 2
    too_large = resistance_mohm < _LEAST_MOHM and series.step_na > _UNUSUAL_NA
    if too_small or too_large:
        raise FactoryError(
            f"{series.first.path or 'The recording'}: a current of {series.step_na:.3g} nA moves "
            f"the voltage by {series.response_mv:.3g} mV, as in no neuron, so the current's units "
            f"must be wrong. It may be in {'nA or A' if too_small else 'pA'}."
        )


def _check_rates(one: _Series, other: _Series, named_protocols: set[str]) -> None:
    first, second = one.first, other.first
    if math.isclose(first.dt_ms, second.dt_ms, rel_tol=1e-3):
        return
    if first.protocol == second.protocol:
        reason = f"both are of the protocol '{first.protocol}'"
    elif {first.protocol, second.protocol} <= named_protocols:
        return
    elif first.samples == second.samples and shape_of(first).kind == shape_of(second).kind:
        reason = "they have the same kind of stimulus and as many samples"
    elif _gap_mv(one, other) > _DRIFT_AT_OTHER_RATE_MV:
        reason = f"they rest at {one.resting_mv:.0f} and {other.resting_mv:.0f} mV"
    else:
        return
    raise FactoryError(
        f"{first.place} is sampled every {first.dt_ms:g} ms and {second.place} every "
        f"{second.dt_ms:g} ms, and {reason}. Such different sampling rates mean two cells, or "
        f"wrong times in one file. {_ONE_AT_A_TIME}"
    )


def _check_levels(one: _Series, other: _Series) -> None:
    first, second = one.first, other.first
    if _gap_mv(one, other) > _DRIFT_MV:
        raise FactoryError(
            f"{first.place} rests at {one.resting_mv:.3g} mV and {second.place} at "
            f"{other.resting_mv:.3g} mV, and no holding current explains that. They are two cells, "
            f"or the units of one are wrong. {_ONE_AT_A_TIME}"
        )
    if min(one.response_mv, other.response_mv) > 2 and one.step_na and other.step_na:
        ratio = (one.response_mv / one.step_na) / (other.response_mv / other.step_na)
        if not 1 / 200 < ratio < 200 and not 1 / 100 < one.step_na / other.step_na < 100:
            raise FactoryError(
                f"The current reaches {one.step_na:.3g} nA in {first.place} and "
                f"{other.step_na:.3g} nA in {second.place}, for like voltages. The units of one "
                "must be wrong."
            )


def _gap_mv(one: _Series, other: _Series) -> float:
    """Return the difference in rest that the holding currents cannot account for."""
    if one.holding_na is None or other.holding_na is None:
        return 0.0
    gap_mv, held_na = one.resting_mv - other.resting_mv, one.holding_na - other.holding_na
    if gap_mv * held_na <= 0:
        return abs(gap_mv)
    high_mohm = 3 * max(s.response_mv / s.step_na if s.step_na else 300 for s in (one, other))
    return max(abs(gap_mv) - high_mohm * abs(held_na), 0.0)
