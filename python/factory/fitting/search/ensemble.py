"""Many candidates that fit about equally well, and the ranges of their parameters.

Every descent that fits as well as the best gives a Gaussian posterior, and a range covers the 90 %
intervals of them all, widened for the curvature that a Gaussian lacks. Each parameter then sends a
member towards either end of its range, while the other parameters make up for it. The valleys of
the loss are curved, so a member is steered back into them, and may stop short. That does not narrow
the range: on simulated cells, the truth often lay beyond where a member had stopped.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from factory.fitting.search.budget import Mark
from factory.fitting.search.descent import Descent, weighted
from factory.fitting.search.problem import Evaluator, Loss
from factory.fitting.search.space import Space

UPPER_QUANTILE = 0.95  # of a range that holds the truth nine times in ten
# "Equally good" is a loss within this factor of the best, plus a margin that is small beside what
# a real cell's repeats differ by. Without it a near-perfect fit would claim more than it knows.
_LOSS_FACTOR, _LOSS_MARGIN = 1.3, 0.1
# For the ranges, the sweeps count as this many independent measurements, and no fit counts as
# closer than a good one of a real cell. Both were set so that the ranges hold on simulated cells.
_EVIDENCE, _LOSS_FLOOR = 60.0, 0.35
# The error of taking the model as linear grows as the square of the distance. So a deviation grows
# by this multiple of its square, up to a limit; the prior's deviation is 1. Both were set on the
# known cells with the seeds 100 to 115, and not on those that the benchmark scores.
_CURVATURE, _MOST_WIDENING = 2.0, 0.15
_MOST_TRIALS, _CORRECTIONS = 9, 2  # for a member; and for one stretch of its way
_UNDETERMINED_SHARE = 0.5  # of the prior, within the range
_AT_LIMIT_SHARE = 0.02  # of the prior, from either end


@dataclass(frozen=True)
class Ensemble:
    points: np.ndarray  # (members, dimensions), the best first
    losses: np.ndarray
    range: np.ndarray | None  # (2, dimensions); None if the search was too short to measure slopes

    def graded(self, grade: str) -> Self:
        """Return the ensemble with the prior's ranges if the fit is bad, as its own do not hold."""
        if grade != "bad" or self.range is None:
            return self
        return replace(self, range=np.outer([-np.inf, np.inf], np.ones(self.points.shape[1])))

    def parameters(self, space: Space) -> dict[str, dict[str, Any]]:
        """Return each parameter's best value, range and marks, as `fit.json` has them."""
        best, ends = space.values(self.points[:1])[0].tolist(), [(None, None)] * len(space.priors)
        is_at_limit, undetermined = ndtr(-np.abs(self.points[0])) < _AT_LIMIT_SHARE, {}
        if self.range is not None:
            ends = space.values(self.range).T.tolist()
            is_wide = np.diff(ndtr(self.range), axis=0)[0] > _UNDETERMINED_SHARE
            undetermined = dict(zip(space.free, is_wide.tolist(), strict=True))
        return {
            prior.name: {
                "value": best[column],
                "low": ends[column][0],
                "high": ends[column][1],
                "units": prior.units,
                "undetermined": undetermined.get(column),
                "at_limit": column in np.compress(is_at_limit, space.free),
                "fixed": column not in space.free,
            }
            for column, prior in enumerate(space.priors)
        }


def covering(*points: np.ndarray) -> np.ndarray:
    """Return the range (2, dimensions) that holds all these points."""
    return np.array([np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)])


class _Valley:
    """The Gaussian posterior around one descent's best point."""

    def __init__(self, descent: Descent, objective: Loss) -> None:
        self.descent, prior = descent, np.eye(len(descent.best))
        pull = weighted(objective, descent.slopes, descent.best_residuals)
        information = pull @ descent.slopes.T
        self.steering = np.linalg.solve(prior + information, pull)
        loss = objective.loss(descent.best_residuals)
        caution = (
            _EVIDENCE / objective.evidence * (loss + objective.loss_floor) / (loss + _LOSS_FLOOR)
        )
        covariance = np.linalg.inv(prior + caution * information)
        deviations, quantile = np.sqrt(np.diag(covariance)), ndtri(UPPER_QUANTILE)
        # Row i leads to the upper end of parameter i's Gaussian interval.
        self.ways = quantile * covariance / deviations[:, None]
        widening = np.minimum(_CURVATURE * deviations**2, _MOST_WIDENING)
        self.reach = quantile * (deviations + widening)


class _Member:
    """A candidate on its way to one end of a range, from the valley that reaches furthest."""

    def __init__(self, valleys: Sequence[_Valley], dimension: int, sign: int) -> None:
        self._valley = max(
            valleys, key=lambda v: sign * v.descent.best[dimension] + v.ways[dimension, dimension]
        )
        self._way = sign * self._valley.ways[dimension]
        self.point, self.loss, self.dimension = self._valley.descent.best, np.inf, dimension
        self.trial = self.point + self._way
        self._gone, self._stretch, self._corrections, self._trials = 0.0, 1.0, 0, 0

    @property
    def is_moving(self) -> bool:
        return self._gone < 1 - 1e-9 and self._trials < _MOST_TRIALS

    def judge(self, residuals: np.ndarray, loss: float, limit: float) -> None:
        """Take the trial's result, and set the next trial."""
        self._trials, fits, home = self._trials + 1, loss <= limit, self._valley.descent
        if not fits and self._corrections < _CORRECTIONS and np.isfinite(residuals).all():
            correction = self._valley.steering @ (residuals - home.best_residuals)
            # The others must do it: this parameter holds its ground.
            correction -= correction[self.dimension] / self._way[self.dimension] * self._way
            self.trial, self._corrections = self.trial - correction, self._corrections + 1
            return
        if fits:
            self.point, self.loss, self._gone = self.trial, loss, self._gone + self._stretch
        self._stretch = min(self._stretch * (1 if fits else 0.5), 1 - self._gone)
        self._corrections, self.trial = 0, self.point + self._stretch * self._way


def gather_ensemble(descents: Sequence[Descent], evaluator: Evaluator) -> Ensemble:
    """Spend the rest of the budget on members around the descents, whose first is the best."""
    problem = evaluator.problems.whole
    objective, best = problem.objective, descents[0].best
    losses = [float(objective.loss(descent.best_residuals)) for descent in descents]
    limit = _LOSS_FACTOR * losses[0] + _LOSS_MARGIN
    good = [(d, loss) for d, loss in zip(descents, losses, strict=True) if loss <= limit]
    valleys = [_Valley(descent, objective) for descent, _ in good if descent.slopes.size]
    if not valleys:
        return Ensemble(best[None], np.array(losses[:1]), None)
    members = [_Member(valleys, n, sign) for n in range(len(best)) for sign in (-1, 1)]
    while True:
        affordable = int(min(evaluator.affordable(problem, Mark(1, 1)), len(members)))
        if not (moving := [member for member in members if member.is_moving][:affordable]):
            break
        found = evaluator.residuals(problem, np.array([member.trial for member in moving]))
        for member, residuals in zip(moving, found, strict=True):
            member.judge(residuals, float(objective.loss(residuals)), limit)
    arrived = [(d.best, loss) for d, loss in good]
    arrived += [(member.point, member.loss) for member in members if member.loss <= limit]
    points, own_losses = map(np.array, zip(*arrived, strict=True))
    ends = [v.descent.best + sign * v.reach for v in valleys for sign in (-1, 1)]
    return Ensemble(points, own_losses, covering(points, *ends))
