"""The measures of a voltage-clamp fit, and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from factory.fitting.stored import Verdict
from factory.fitting.tasks.cell.scores import EARLY_MS, loosened, over, rms, verdict_of
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget

# An error may be this share of the response, or this multiple of that between repeats.
_BARS = {"good": (0.1, 1.5), "rough": (0.3, 2.5)}
_NOISE_MARGIN = 1.2  # a short baseline may understate the noise


@dataclass(frozen=True)
class VClampScores:
    """RMS values in nA, over some sweeps. The early ones are None if no command jumps."""

    sweeps: int
    current_na: float | None  # of the difference
    early_current_na: float | None
    response_na: float | None  # of the cell's distance from its holding current
    early_response_na: float | None
    noise_na: float | None


def after_jumps(target: VClampTarget, length_ms: float) -> np.ndarray:
    """Return whether each sample comes no more than this long after a jump."""
    found = np.zeros(len(target.current_na), bool)
    for jump in target.jumps:
        found[jump : jump + 1 + round(length_ms / target.dt_ms)] = True
    return found


def score_clamped(target: VClampTarget, model_na: np.ndarray) -> VClampScores:
    kept, model_na = ~after_jumps(target, target.ringing_ms), model_na.clip(*target.limits_na)
    parts = kept, kept & after_jumps(target, EARLY_MS)
    differences_na = model_na - target.current_na, target.current_na - target.baseline_na
    error, early_error, response, early_response = (
        rms(values[part]) if part.any() else None for values in differences_na for part in parts
    )
    return VClampScores(1, error, early_error, response, early_response, target.noise_na)


def combine_clamped(scores: Sequence[VClampScores]) -> VClampScores:
    measures = list(VClampScores.__annotations__)[1:]
    return VClampScores(len(scores), *(over(scores, measure) for measure in measures))


def judge_clamped(
    held_out: VClampScores, fitted: VClampScores, spread: VClampScores | None, is_tested: bool
) -> Verdict:
    """Grade a fit. `is_tested` tells whether the command changes in any held-out sweep."""

    def faults(scores: VClampScores, grade: str) -> list[str]:
        found, (share, times_spread) = [], _BARS[grade]
        for part, name in (("", "current"), ("early_", "current soon after each step")):
            if (error_na := getattr(scores, f"{part}current_na")) is None:
                continue
            response_na = getattr(scores, f"{part}response_na")
            bound_na = np.hypot(_NOISE_MARGIN * (scores.noise_na or 0), share * response_na)
            repeats_na = getattr(spread, f"{part}current_na", None) or 0
            if error_na > loosened(bound_na, times_spread * repeats_na):
                found.append(
                    f"the {name} is off by {error_na:.2g} nA RMS, in a response of "
                    f"{response_na:.2g} nA"
                )
        return found

    gap = "" if is_tested else "The command never changes in the held-out sweeps."
    return verdict_of(held_out, fitted, faults, gap)
