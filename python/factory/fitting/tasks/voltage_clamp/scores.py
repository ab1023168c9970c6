"""The measures of a voltage-clamp fit, its verdict, and its I-V curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from factory.fitting.tasks.cell.verdict import loosened, verdict_of
from factory.fitting.tasks.current_clamp.scores import rms
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget, find_test_steps

# Fast currents come and go within this time of a jump. They would vanish in the mean over a long
# step, and so are scored apart too.
EARLY_MS = 10.0
_GOOD_SHARE, _ROUGH_SHARE = 0.1, 0.3  # of the response
_GOOD_SPREAD, _ROUGH_SPREAD = 1.5, 2.5  # times the error between repeats
_NOISE_MARGIN = 1.2  # a short baseline may understate the noise
_STEADY_SHARE = 0.1  # the end of a step
_PEAK_FROM_MS, _PEAK_SMOOTHING_MS = 1.0, 0.2


@dataclass(frozen=True)
class ClampScores:
    """RMS values in nA, over some sweeps. The early ones are None if no command jumps."""

    sweeps: int
    current_na: float | None  # of the difference
    early_current_na: float | None
    response_na: float | None  # of the cell's distance from its holding current
    early_response_na: float | None
    noise_na: float | None


def after_jumps(target: VClampTarget, length_ms: float) -> np.ndarray:
    """For each sample, whether a jump came no more than this long before it."""
    found = np.zeros(len(target.current_na), bool)
    for jump in target.jumps:
        found[jump : jump + 1 + round(length_ms / target.dt_ms)] = True
    return found


def score_clamped(target: VClampTarget, model_na: np.ndarray) -> ClampScores:
    kept, model_na = ~after_jumps(target, target.ringing_ms), model_na.clip(*target.limits_na)
    parts = kept, kept & after_jumps(target, EARLY_MS)
    differences_na = model_na - target.current_na, target.current_na - target.baseline_na
    error, early_error, response, early_response = (
        rms(values[part]) if part.any() else None for values in differences_na for part in parts
    )
    return ClampScores(1, error, early_error, response, early_response, target.noise_na)


def combine_clamped(scores: Sequence[ClampScores]) -> ClampScores:
    def over_all(measure: str) -> float | None:
        known = [value for score in scores if (value := getattr(score, measure)) is not None]
        return rms(np.array(known)) if known else None

    return ClampScores(len(scores), *map(over_all, list(ClampScores.__annotations__)[1:]))


def judge_clamped(
    held_out: ClampScores, fitted: ClampScores, spread: ClampScores | None, is_tested: bool
) -> dict[str, Any]:
    """`is_tested` is whether the command changes in any held-out sweep."""

    def faults(scores: ClampScores, share: float, times_spread: float) -> list[str]:
        found = []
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

    groups = {"held-out": held_out, "fitted": fitted} if held_out.sweeps else {"fitted": fitted}
    return verdict_of(
        {name: faults(scores, _GOOD_SHARE, _GOOD_SPREAD) for name, scores in groups.items()},
        {name: faults(scores, _ROUGH_SHARE, _ROUGH_SPREAD) for name, scores in groups.items()},
        ""
        if is_tested or not held_out.sweeps
        else "The command never changes in the held-out sweeps.",
    )


@dataclass(frozen=True)
class StepCurrents:
    """Each pair is the cell's value, then the model's."""

    target: VClampTarget
    command_mv: float
    peak_na: tuple[float, float]  # the most inward, after the capacitive transient's start
    steady_na: tuple[float, float]


def step_currents(model_na: Mapping[VClampTarget, np.ndarray]) -> list[StepCurrents]:
    found = []
    for target, step in find_test_steps(model_na).items():
        skipped = round(max(_PEAK_FROM_MS, target.ringing_ms) / target.dt_ms)
        cell, model = (
            _peak_and_steady(current_na[step][skipped:], target.dt_ms)
            for current_na in (target.current_na, model_na[target])
        )
        level_mv = float(target.command_mv[step.start])
        found.append(StepCurrents(target, level_mv, (cell[0], model[0]), (cell[1], model[1])))
    return found


def _peak_and_steady(current_na: np.ndarray, dt_ms: float) -> tuple[float, float]:
    width = max(1, round(_PEAK_SMOOTHING_MS / dt_ms))
    smoothed_na = np.convolve(current_na, np.full(width, 1 / width), "valid")
    steady_na = current_na[-max(1, int(_STEADY_SHARE * len(current_na))) :].mean()
    return float(smoothed_na.min()), float(steady_na)
