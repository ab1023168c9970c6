"""Polishing an estimate by fitting the trace itself, with Levenberg-Marquardt.

A spike that comes a little early makes the squared error rugged. So the first stages nudge the
simulated soma towards the recording, which keeps the spikes in place and leaves a smooth misfit.
Each stage nudges less, and the last not at all. A whole Jacobian, or a whole line search, is one
pass of the vector engine.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from factory.learn.resimulation import Resimulator
from factory.models.protocols import Nudge, nudge_times_ms
from factory.signals.slopes import measure_slopes

_DIFFERENCE = 2e-3  # on the labels' scale: well above float32's noise, and still linear
# From almost a Gauss-Newton step to a short one down the gradient. Eight fill one pass's lanes.
_DAMPINGS = np.array([1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 30])
_MOST_ITERATIONS = 12  # of a stage, which bounds the cost of a trace that no parameters fit
_LEAST_GAIN = 1e-4  # a stage ends when its loss falls by less than this share
_OUTLIER_MEDIANS = 5  # a residual of this many times the median has half the weight


@dataclass(frozen=True)
class Refined:
    labels: np.ndarray
    rms_before: float  # of the free run against the target, in the signal's units
    rms_after: float


def refine(simulator: Resimulator, target: np.ndarray, start: np.ndarray) -> Refined:
    """Return the labels whose free run is nearest to `target`: the start's or a stage's."""
    name, candidates = simulator.targets.signal.name, [start]
    for tau_ms in nudge_times_ms(simulator.model):
        candidates.append(_descend(simulator, target, candidates[-1], Nudge(name, target, tau_ms)))

    def misfits() -> np.ndarray:
        errors = simulator.signals(np.array(candidates)) - target
        return np.nan_to_num(np.sqrt(np.mean(errors**2, axis=(1, 2), dtype=float)), nan=np.inf)

    candidates.append(_descend(simulator, target, candidates[misfits().argmin()], None))
    rms = misfits()
    return Refined(candidates[rms.argmin()], float(rms[0]), float(rms.min()))


def _residuals(
    simulator: Resimulator, target: np.ndarray, points: np.ndarray, nudge: Nudge | None
) -> np.ndarray:
    return (simulator.signals(points, nudge) - target).reshape(len(points), -1).astype(float)


def residuals_and_slopes(
    simulator: Resimulator, target: np.ndarray, labels: np.ndarray, nudge: Nudge | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals, and their slopes as (free labels, residuals)."""
    residuals = partial(_residuals, simulator, target, nudge=nudge)
    here, slopes = measure_slopes(residuals, labels[None], _DIFFERENCE, simulator.free)
    return here[0], slopes[0]


def _descend(
    simulator: Resimulator, target: np.ndarray, labels: np.ndarray, nudge: Nudge | None
) -> np.ndarray:
    free = np.flatnonzero(simulator.free)
    for _ in range(_MOST_ITERATIONS if len(free) else 0):
        here, slopes = residuals_and_slopes(simulator, target, labels, nudge)
        if not np.isfinite(slopes).all():
            break
        # A Cauchy loss, so that what is left of a misplaced spike does not steer the fit.
        scale = max(
            _OUTLIER_MEDIANS * float(np.median(np.abs(here))), simulator.targets.signal.resolution
        )
        weighted = slopes / (1 + (here / scale) ** 2)
        gradient, curvature = weighted @ here, weighted @ slopes.T
        is_inside, is_drawn_inwards = np.abs(labels[free]) < 1, gradient * labels[free] > 0
        moving = is_inside | is_drawn_inwards
        gradient, curvature = gradient[moving], curvature[np.ix_(moving, moving)]
        if not curvature.any():
            break
        # The labels share one scale, so plain damping is right, and it holds still a parameter
        # that the trace says nothing about.
        damping = np.eye(len(gradient)) * np.trace(curvature) / len(gradient)
        trials = np.tile(labels, (len(_DAMPINGS), 1))
        for trial, strength in zip(trials, _DAMPINGS, strict=True):
            trial[free[moving]] -= np.linalg.solve(curvature + strength * damping, gradient)
        trials = trials.clip(-1, 1)
        found = np.vstack([here, _residuals(simulator, target, trials, nudge)])
        losses = np.log1p((found / scale) ** 2).mean(axis=1)
        best = int(np.nanargmin(losses))
        if best:  # the first loss is that of staying here
            labels = trials[best - 1]
        if losses[best] > (1 - _LEAST_GAIN) * losses[0]:
            break
    return labels
