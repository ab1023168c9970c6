"""A cell's rest drifts between sweeps, most of all after long trains, as its sodium pump speeds up.

The strongest steps of a series come last, so they would make the cell seem less excitable than it
is. While it is fitted, a model therefore gets for each long train the steady current that
explains that sweep's baseline. It is scored, and used, without.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.fitting.tasks.current_clamp.targets import IClampTarget

# Sweeps whose drifts round to the same multiple of this share their settling.
_STEP_MV, _MOST_MV = 1.0, 6.0
_SHORTEST_BASELINE_MS, _SHORTEST_STEP_MS = 2.0, 100.0
_RESPONSE_MV = (2.0, 15.0)  # of the steps that give the resistance: clear of noise, and near linear
_FEWEST_SWEEPS = 5  # at one holding current, for their median to be the cell's usual rest
_SAME_HOLDING_MV = 0.5
_TRAIN_SPIKES = 15  # with fewer, the pump is not the likely cause, and a current is the wrong cure


def with_drift(
    target: IClampTarget, everything: Sequence[IClampTarget], resistance_mohm: float | None
) -> IClampTarget:
    """Return the target with its drift's current, given all sweeps and the cell's resistance."""
    if not (resistance_mohm and _rests_at_first(target)) or len(target.spikes_ms) < _TRAIN_SPIKES:
        return target
    baselines_mv = [
        other.baseline_mv
        for other in everything
        if abs(other.holding_na - target.holding_na) * resistance_mohm <= _SAME_HOLDING_MV
        and _rests_at_first(other)
    ]
    if len(baselines_mv) < _FEWEST_SWEEPS:
        return target
    responses = [target, *(replace(target, response=other) for other in target.repeats_mv)]
    drift_mv = np.mean([response.baseline_mv for response in responses]) - np.median(baselines_mv)
    drift_mv = _STEP_MV * np.round(np.clip(drift_mv, -_MOST_MV, _MOST_MV) / _STEP_MV)
    return replace(target, drift_na=float(drift_mv / resistance_mohm))


def _rests_at_first(target: IClampTarget) -> bool:
    onset_ms = target.active.start * target.dt_ms
    is_quiet = not target.fluctuates and not np.any(target.spikes_ms < onset_ms)
    return is_quiet and onset_ms >= _SHORTEST_BASELINE_MS


def input_resistance_mohm(targets: Sequence[IClampTarget]) -> float | None:
    found = []
    for target in filter(_rests_at_first, targets):
        step = target.active
        if len(step) * target.dt_ms >= _SHORTEST_STEP_MS and not len(target.spikes_ms):
            late = slice(step.stop - len(step) // 4, step.stop)
            change_mv = np.median(target.voltage_mv[late]) - target.baseline_mv
            change_na = np.median(target.current_na[late]) - target.current_na[0]
            if _RESPONSE_MV[0] <= change_mv * np.sign(change_na) <= _RESPONSE_MV[1]:
                found.append(change_mv / change_na)
    return float(np.median(found)) if found else None
