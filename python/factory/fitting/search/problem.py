"""Residuals for many candidates at once, on all cores and on all MPI ranks.

Rank 0 searches. The others wait for their share of each batch. A candidate's residuals do not
depend on the batch that it is in, so neither does a fit on the number of cores.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from factory.engines.interface import Injection
from factory.fitting.search.budget import Budget
from factory.fitting.search.space import Space
from factory.fitting.tasks.current_clamp.objective import Loss, Objective
from factory.models.cell.model import CellModel
from factory.models.interface import Rows
from factory.parallel.executor import Replicas
from factory.parallel.ranks import Ranks

_TASK_SAMPLES = 2**22  # of traces at a time on a core, so that they stay near its cache


class Problem(ABC):
    """One objective, on one model."""

    def __init__(self, threads: Replicas, objective: Loss, team: "Team") -> None:
        self.objective, self.space = objective, Space(threads.original.design.parameters)
        self._threads, self._team = threads, team
        self.seconds_each = 0.0  # for a candidate in the last batch
        self._number = len(team.problems)
        team.problems.append(self)

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """(points, residuals). Those of a candidate that fails are NaN."""
        started = self._team.budget.seconds
        found = self._team.share_out(self._number, self.space.values(points))
        self.seconds_each = (self._team.budget.seconds - started) / len(points)
        self._team.budget.spend(len(points))
        return found

    @abstractmethod
    def evaluate_here(self, values: np.ndarray) -> np.ndarray:
        """(rows, residuals) for (rows, parameters), on this rank's cores."""

    @property
    def lanes(self) -> int:
        return self._threads.original.batch_rows


class CellProblem(Problem):
    """On a cell at one time step."""

    objective: Objective

    def __init__(
        self, threads: Replicas[CellModel], dt_ms: float, objective: Objective, team: "Team"
    ) -> None:
        super().__init__(threads, objective, team)
        self._dt_ms = dt_ms

    def evaluate_here(self, values: np.ndarray) -> np.ndarray:
        injections = self._injections

        def evaluate(model: CellModel, part: slice) -> np.ndarray:
            rows = Rows.of(values[part])
            traces = model.respond(rows, injections, nudge_tau_ms=self.objective.nudge_tau_ms)
            readings = [channels[:, 0] for channels in traces.values]
            with np.errstate(all="ignore"):
                found = np.hstack([self.objective.residuals(*item) for item in enumerate(readings)])
            ends = np.array([reading[:, -1] for reading in readings])
            found[~(np.abs(ends) <= model.limits[0]).all(axis=0)] = np.nan
            found[list(traces.failures)] = np.nan
            return found.astype(np.float32)

        most_rows = _TASK_SAMPLES // sum(injection.samples for injection in injections)
        return np.vstack(
            self._threads.map(evaluate, self._threads.slices(len(values), self.lanes, most_rows))
        )

    @cached_property
    def _injections(self) -> Sequence[Injection]:
        return self.objective.injections(self._dt_ms)


class Team:
    """Every rank makes the same problems, in the same order."""

    def __init__(self, ranks: Ranks, budget: Budget) -> None:
        self._ranks, self.budget, self.problems = ranks, budget, list[Problem]()

    @contextmanager
    def leading(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._ranks.from_leader(lambda: None)

    def follow(self) -> None:
        while order := self._ranks.from_leader(lambda: None):
            self._own_share(*order)

    def share_out(self, number: int, values: np.ndarray) -> np.ndarray:
        self._ranks.from_leader(lambda: (number, values))
        return np.vstack([share for share in self._own_share(number, values) if share is not None])

    def _own_share(self, number: int, values: np.ndarray) -> list[np.ndarray | None]:
        problem, ranks = self.problems[number], self._ranks
        size = problem.lanes * -(-len(values) // (problem.lanes * ranks.size))
        own = values[ranks.rank * size :][:size]
        with ranks.all_or_none():
            return ranks.gather(problem.evaluate_here(own) if len(own) else None)
