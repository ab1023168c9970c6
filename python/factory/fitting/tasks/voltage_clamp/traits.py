"""The traits by which repeats in voltage clamp are compared.

They are sizes rather than waveforms, because a spike that escapes the clamp comes at another time
in each repeat.
"""

import numpy as np

from factory.fitting.tasks.cell.screening import Trait
from factory.fitting.tasks.voltage_clamp.scores import after_jumps, score_clamped
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget

_DRIFT_SHARE, _CHANCE_SHARE = 0.3, 0.2  # of the response
_LEAST_NA = 0.01  # which spontaneous synaptic currents may add
_HOLDING_NA, _HOLDING_SHARE = 0.1, 0.5


def traits_of(target: VClampTarget) -> list[Trait]:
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
