"""Many candidates that fit about equally well, and the ranges that they span.

Each member is a draw from the Gaussian posterior around one descent's best point. The valleys of
the loss are curved, so a straight line to that draw soon leaves them. A member therefore goes
there in stretches, and is steered back after each. It stops where it can no longer fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from factory.fitting.budget import Budget, Mark
from factory.fitting.descent import Descent, weighted
from factory.fitting.evaluator import Problem
from factory.fitting.features import K
from factory.support.randomness import stream

MEMBERS, FEWEST_MEMBERS = 40, 8
RANGE_SHARE = 0.9
# "Equally good" is a loss within this factor of the best. A tenth of the spread between repeats of
# a real cell is added, so that a near-perfect fit does not claim more than its sweeps can show.
_LOSS_FACTOR, _LOSS_MARGIN = K("LF", 1.3), K("LM", 0.1)
_WIDENING = K("WID", 1.5)
_ROUNDS, _CORRECTIONS = 48, 3
_FIRST_STRETCH = 0.35  # of the way
# A parameter is undetermined if its range covers this much of its prior's.
_UNDETERMINED_SHARE = 0.4
_STREAM = 100  # beyond the search's


@dataclass(frozen=True)
class Ensemble:
    points: np.ndarray  # (members, dimensions), the best first
    losses: np.ndarray

    @property
    def range(self) -> np.ndarray:
        """(2, dimensions). A further member would lie within it nine times in ten."""
        tails = (1 - RANGE_SHARE) / 2, (1 + RANGE_SHARE) / 2
        low, high = np.quantile(self.points, tails, axis=0, method="weibull")
        return np.array([np.minimum(low, self.points[0]), np.maximum(high, self.points[0])])

    @property
    def undetermined(self) -> np.ndarray:
        return np.diff(ndtr(self.range), axis=0)[0] > _UNDETERMINED_SHARE


class _Member:
    def __init__(self, home: Descent, problem: Problem, rng: np.random.RandomState) -> None:
        objective, dimensions = problem.objective, len(home.best)
        pull = weighted(objective, home.slopes, home.best_residuals)
        curvature = np.eye(dimensions) + pull @ home.slopes.T
        values, vectors = np.linalg.eigh(curvature)
        # The sweeps' part of the precision is lessened; the prior's stays.
        widened = 1 + (values - 1) / _WIDENING**2
        self._way = vectors @ (rng.standard_normal(dimensions) / np.sqrt(widened))
        self._steering, self._home = np.linalg.solve(curvature, pull), home
        self.point, self.loss = home.best, float(objective.loss(home.best_residuals))
        self.gone, self._stretch, self._corrections = 0.0, _FIRST_STRETCH, 0
        self.trial = self.point + self._stretch * self._way

    def judge(self, residuals: np.ndarray, loss: float, limit: float) -> None:
        """Takes the trial's result, and sets the next trial."""
        if loss > limit and self._corrections < _CORRECTIONS and np.isfinite(residuals).all():
            offset = (self.gone + self._stretch) * self._way
            expected = self._home.best_residuals + offset @ self._home.slopes
            self.trial = self.trial - self._steering @ (residuals - expected)
            self._corrections += 1
            return
        if loss <= limit:
            self.point, self.loss, self.gone = self.trial, loss, self.gone + self._stretch
        self._stretch = min(self._stretch * (1.3 if loss <= limit else 0.55), 1 - self.gone)
        self._corrections, self.trial = 0, self.point + self._stretch * self._way


def gather_ensemble(
    descents: Sequence[Descent], problem: Problem, budget: Budget, seed: int
) -> Ensemble:
    """The first descent is the best. With too little left of the budget, it stands alone."""
    objective, rng = problem.objective, stream(seed, _STREAM)
    best_loss = float(objective.loss(descents[0].best_residuals))
    limit = _LOSS_FACTOR * best_loss + _LOSS_MARGIN
    homes = [d for d in descents if d.slopes.size and objective.loss(d.best_residuals) <= limit]

    def left() -> float:
        return budget.left(Mark(1, 1), problem.seconds_each)

    count = int(np.clip(left() / (_ROUNDS / 2), FEWEST_MEMBERS, MEMBERS)) if homes else 0
    members = [_Member(homes[n % len(homes)], problem, rng) for n in range(count)]
    for _ in range(_ROUNDS):
        moving = [member for member in members if member.gone < 1 - 1e-9]
        if not 0 < len(moving) <= left():
            break
        found = problem.residuals(np.array([member.trial for member in moving]))
        for member, residuals in zip(moving, found, strict=True):
            member.judge(residuals, float(objective.loss(residuals)), limit)
    if K("VERB", 0): print("gone", np.round([m.gone for m in members], 2), len(homes))
    members = [member for member in members if member.gone]
    return Ensemble(
        np.array([descents[0].best, *(member.point for member in members)]),
        np.array([best_loss, *(member.loss for member in members)]),
    )
