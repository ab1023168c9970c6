"""What a search makes small, and its evaluation for many candidates on all cores and ranks.

A candidate's residuals do not depend on the batch that it is in, so neither does a fit on the
number of cores.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from factory.fitting.search.budget import Budget, Mark
from factory.fitting.search.space import Space
from factory.models.interface import Model
from factory.parallel.executor import Executor

FAILED_LOSS = 1e6
_SAMPLES_AT_A_TIME = 2**22  # on a core, so that the traces stay near its cache


def bin_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, starts, axis=-1) / np.diff(starts, append=values.shape[-1])


class Loss:
    """Residuals come in terms. A term's loss grows as its square while that is small and as its
    size when it is large, so that no sweep that cannot be fitted spoils the others."""

    # Against the prior, the sweeps count as this many independent measurements.
    evidence = 300.0
    loss_floor = 0.02  # below it, a better fit says no more about the parameters

    def __init__(self, sizes: Sequence[int], weights: Sequence[float]) -> None:
        self._sizes, self._weights = np.array(sizes), np.array(weights) / np.sum(weights)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def squares(self, residuals: np.ndarray) -> np.ndarray:
        """Return each term's sum of squares, along the last axis."""
        return np.add.reduceat(np.square(residuals, dtype=float), self._starts, axis=-1)

    def loss(self, residuals: np.ndarray) -> np.ndarray:
        losses = np.sqrt(1 + self.squares(residuals)) - 1
        return np.fmin((losses * self._term_weights(losses)).sum(axis=-1), FAILED_LOSS)  # NaN too

    def local_weights(self, residuals: np.ndarray) -> np.ndarray:
        """Return weights with which half the sum of squares has the loss's slope here."""
        roots = np.sqrt(1 + self.squares(residuals))
        return np.repeat(self._term_weights(roots - 1) / roots, self._sizes)

    def _term_weights(self, losses: np.ndarray) -> np.ndarray:
        return self._weights


class Problem(ABC):
    """One objective on one model, which simulates `samples` numbers for a candidate.

    It is pickled for other ranks. A worker's copy has its own model, and shares all else.
    """

    def __init__(self, model: Model, objective: Loss, samples: int) -> None:
        self.model, self.objective, self.samples = model, objective, samples

    @abstractmethod
    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return (rows, residuals) for (rows, parameters), with NaN where a candidate fails."""

    def __deepcopy__(self, copies: dict[int, Any]) -> Self:
        other = copy.copy(self)
        other.model = copy.deepcopy(self.model, copies)  # once for all problems that share it
        return other


class Problems:
    """The true problem, and the stand-ins for it that a search may begin on.

    Args:
        whole: The problem that the search ends on.
        fine: The problem on a reduced model.
        coarse: The fine one at a longer time step.
        nudged: Smooth problems on the whole model, by increasing nudge time constant.
    """

    def __init__(
        self,
        whole: Problem,
        fine: Problem | None = None,
        coarse: Problem | None = None,
        nudged: Sequence[Problem] = (),
    ) -> None:
        self.whole, self.fine, self.nudged = whole, fine or whole, nudged
        self.coarse = coarse or self.fine
        self.all = [whole, self.fine, self.coarse, *nudged]
        self.memory_bytes = sum(model.memory_bytes for model in {each.model for each in self.all})

    def close(self) -> None:
        for problem in self.all:
            problem.model.close()


class Evaluator:
    """The sharing out of candidates. Every worker gets the problems only once."""

    def __init__(
        self, problems: Problems, space: Space, executor: Executor, budget: Budget
    ) -> None:
        self.problems, self.space, self._budget = problems, space, budget
        self._replicas = executor.replicate(problems)
        self._seconds_each = dict.fromkeys(problems.all, 0.0)  # for a candidate in the last batch

    def residuals(self, problem: Problem, points: np.ndarray) -> np.ndarray:
        """Return the residuals at points of the search space, and charge them to the budget."""
        started = self._budget.seconds
        found = self.map(type(problem).residuals, problem, points)
        self._seconds_each[problem] = (self._budget.seconds - started) / len(points)
        self._budget.spend(len(points))
        return found

    def affordable(self, problem: Problem, mark: Mark) -> float:
        """Return how many more candidates can be tried before the mark."""
        return self._budget.left(mark, self._seconds_each[problem])

    def map(self, work: Callable, problem: Problem, points: np.ndarray) -> np.ndarray:
        """Return the rows of `work(problem, values)`, which the workers share."""
        values, most_rows = self.space.values(points), _SAMPLES_AT_A_TIME // problem.samples
        parts = self._replicas.slices(len(values), problem.model.batch_rows, most_rows)
        own_work = partial(_on_own_copy, work, self.problems.all.index(problem))
        return np.vstack(self._replicas.map(own_work, [values[part] for part in parts]))


def _on_own_copy(work: Callable, place: int, problems: Problems, values: np.ndarray) -> np.ndarray:
    return work(problems.all[place], values)
