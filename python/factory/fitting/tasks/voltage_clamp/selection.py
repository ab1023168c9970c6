"""Which voltage-clamp sweeps are fitted, and the traits by which repeats are compared."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.fitting.tasks.cell.screening import Trait
from factory.fitting.tasks.cell.selection import Selection
from factory.fitting.tasks.cell.targets import repeats_among
from factory.fitting.tasks.voltage_clamp.scores import after_jumps, score_clamped
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget

_DISTINCT_MV = 20.0  # a difference between two commands that is worth a sweep of its own
_DRIFT_SHARE, _CHANCE_SHARE = 0.3, 0.2  # of the response
_LEAST_NA = 0.01  # which spontaneous synaptic currents may add
_HOLDING_NA, _HOLDING_SHARE = 0.1, 0.5


def select(targets: list[VClampTarget], hold_out: Sequence[str]) -> Selection[VClampTarget]:
    found = Selection(targets, hold_out, repeats_among(targets), _traits)
    ranked, count = found.rank(np.array([_place(first) for first in found.groups]))
    chosen = [group for first, group in found.groups.items() if first in ranked[:count]]
    found.fitted = [target for group in chosen for target in group]
    found.simulated = [
        replace(group[0], response=np.mean([t.current_na for t in group], axis=0)).cropped()
        for group in chosen
    ]
    return found


def _place(target: VClampTarget) -> list[float]:
    command_mv = target.command_mv[target.active or slice(None)]
    levels_mv = np.array([target.holding_mv, command_mv.min(), command_mv.mean(), command_mv.max()])
    return [*levels_mv / _DISTINCT_MV, 0.5 * np.log(len(command_mv) * target.dt_ms)]


def _traits(target: VClampTarget) -> list[Trait]:
    """Return sizes, not waveforms: a spike that escapes the clamp moves between repeats."""

    def trait(name: str, value_na: float | None, size_na: float) -> Trait:
        value_na = np.nan if value_na is None else value_na
        chance_na = _LEAST_NA + target.noise_na + _CHANCE_SHARE * size_na
        return Trait(name, value_na, _DRIFT_SHARE * size_na + target.noise_na, chance_na)

    scores, holding_na = score_clamped(target, target.current_na), target.baseline_na
    size_na, early_na = scores.response_na or 0, scores.early_response_na
    mean_na = target.mean_response(holding_na, ~after_jumps(target, target.ringing_ms))
    holding_drift_na = _HOLDING_NA + _HOLDING_SHARE * abs(holding_na)
    return [
        Trait("holding current (nA)", holding_na, holding_drift_na, _CHANCE_SHARE * size_na),
        trait("mean response (nA)", mean_na, max(size_na, abs(mean_na))),
        trait("response (nA RMS)", scores.response_na, size_na),
        trait("response soon after each step (nA RMS)", early_na, early_na or 0),
    ]
