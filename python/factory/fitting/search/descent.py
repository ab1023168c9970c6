"""Gauss-Newton descent on a smoothed copy of the loss.

A spike more or less makes the residuals jump, so their exact derivatives say little. Here the
slopes come from a cloud of candidates that is about as wide as the parameters are uncertain, and
the residuals are the cloud's mean. The cloud narrows as the descent goes on. It needs far fewer
candidates than an evolution strategy, because it learns from every residual and not from their sum
alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from factory.fitting.search.problem import FAILED_LOSS, Loss

# Precisions are in the search space, where the prior's is 1.
_FIRST_PRECISION, _LEAST_PRECISION = 20.0, 8.0
_MEMORY = 0.5  # of the slopes and the precision, from one step to the next
_DAMPINGS, _STEP_LENGTHS = (0, 4, 16, 64), (1.5, 1.0, 0.6, 0.3)
_TRIALS = len(_DAMPINGS) * len(_STEP_LENGTHS)
# A few candidates of a cloud fall off a cliff. Each residual is clipped to this multiple of the
# upper quartile of its deviations.
_CLIP = 3.0
# A cloud fills whole vectors of eight lanes. Its size changes the result, so it is not taken from
# the model, whose lanes depend on the machine.
_CLOUD_MULTIPLE = 8


@dataclass
class Descent:
    """The state of one descent, as plain arrays that can be saved."""

    point: np.ndarray
    precision: np.ndarray  # (dimensions, dimensions), which shapes the cloud
    slopes: np.ndarray  # (dimensions, residuals), or empty before the first step
    best: np.ndarray
    best_residuals: np.ndarray

    @classmethod
    def at(cls, point: np.ndarray, residuals: np.ndarray, like: Self | None = None) -> Self:
        precision = like.precision if like else _FIRST_PRECISION * np.eye(len(point))
        return cls(point, precision, np.zeros(0), point, residuals)

    def cost(self, objective: Loss) -> float:
        return float(cost(objective, self.best, self.best_residuals))


def cost(objective: Loss, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return minus the log posterior: the misfit, whose scale is unknown, and the prior."""
    misfit = objective.evidence / 2 * np.log(objective.loss(residuals) + objective.loss_floor)
    return misfit + np.square(points).sum(axis=-1) / 2


def weighted(objective: Loss, slopes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return what gives the misfit's gradient times residuals, and its curvature times slopes."""
    scale = objective.evidence / 2 / (objective.loss(residuals) + objective.loss_floor)
    return scale * objective.local_weights(residuals) * slopes


def step_size(dimensions: int) -> int:
    """Return how many candidates one step of one descent tries."""
    return 2 * _directions(dimensions) + _TRIALS


def step(
    descents: Sequence[Descent],
    objective: Loss,
    evaluate: Callable[[np.ndarray], np.ndarray],
    radius: float,
    rng: np.random.RandomState,
) -> None:
    """Take a step of each descent. The radius is in standard deviations of the posterior."""

    def evaluate_each(points: np.ndarray) -> np.ndarray:
        return evaluate(np.concatenate(points)).reshape(*points.shape[:2], -1)

    offsets = np.array([_offsets(descent.precision, radius, rng) for descent in descents])
    centres = np.array([descent.point for descent in descents])[:, None]
    clouds = evaluate_each(np.concatenate([centres + offsets, centres - offsets], axis=1))
    trials = np.array(
        [_propose(*each, objective) for each in zip(descents, offsets, clouds, strict=True)]
    )
    for descent, points, residuals in zip(descents, trials, evaluate_each(trials), strict=True):
        costs = cost(objective, points, residuals)
        chosen = costs.argmin()
        # It moves even uphill: the dip that it is in may be an accident of one spike's timing.
        is_sound = objective.loss(residuals[chosen]) < FAILED_LOSS
        descent.point = points[chosen] if is_sound else descent.best
        if costs[chosen] < descent.cost(objective):
            descent.best, descent.best_residuals = points[chosen], residuals[chosen]


def _directions(dimensions: int) -> int:
    return dimensions + -dimensions % (_CLOUD_MULTIPLE // 2)


def _offsets(precision: np.ndarray, radius: float, rng: np.random.RandomState) -> np.ndarray:
    """Return (directions, dimensions): a randomly turned frame, scaled to the posterior."""
    dimensions = len(precision)
    frame = np.linalg.qr(rng.standard_normal((_directions(dimensions), dimensions))).Q
    values, vectors = np.linalg.eigh(precision)
    root = vectors / np.sqrt(np.maximum(values, _LEAST_PRECISION))
    return radius * frame @ root.T


def _propose(
    descent: Descent, offsets: np.ndarray, cloud: np.ndarray, objective: Loss
) -> np.ndarray:
    """Learn from a cloud's residuals, and return the points to try."""
    dimensions, sound = len(descent.point), np.isfinite(cloud).all(axis=1)
    if not sound.any():
        descent.precision = 4 * descent.precision
        return np.tile(descent.best, (_TRIALS, 1))
    middle = np.median(cloud[sound], axis=0).astype(float)
    deviations = np.where(sound[:, None], cloud - middle, 0)
    limit = _CLIP * np.percentile(np.abs(deviations), 75, axis=0)
    ahead, behind = np.split(deviations.clip(-limit, limit), 2)
    slopes = np.linalg.pinv(offsets) @ (ahead - behind) / 2
    if descent.slopes.size:
        slopes = _MEMORY * descent.slopes + (1 - _MEMORY) * slopes
    residuals = middle + (ahead + behind).mean(axis=0) / 2
    pull = weighted(objective, slopes, residuals)
    curvature = np.eye(dimensions) + pull @ slopes.T
    gradient = descent.point + pull @ residuals
    descent.slopes = slopes
    descent.precision = _MEMORY * descent.precision + (1 - _MEMORY) * curvature
    steps = [np.linalg.solve(curvature + d * np.eye(dimensions), -gradient) for d in _DAMPINGS]
    return np.array([descent.point + length * s for s in steps for length in _STEP_LENGTHS])
