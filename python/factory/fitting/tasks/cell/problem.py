"""The residuals of a cell's responses to some commands."""

from abc import ABC, abstractmethod

import numpy as np

from factory.engines.interface import Injection
from factory.fitting.search.problem import Loss, Problem
from factory.models.cell.model import CellModel
from factory.models.interface import Rows


class Objective(Loss, ABC):
    """The loss of a cell: the currents that it is given, and the residuals of its responses."""

    nudge_tau_ms = 1.0

    @abstractmethod
    def injections(self, dt_ms: float) -> list[Injection]: ...

    @abstractmethod
    def residuals(self, injection: int, traces: np.ndarray) -> np.ndarray:
        """Return (rows, residuals) for one injection's (rows, samples)."""


class CellProblem(Problem):
    model: CellModel
    objective: Objective

    def __init__(self, model: CellModel, objective: Objective, dt_ms: float) -> None:
        self._injections = objective.injections(dt_ms)
        super().__init__(model, objective, sum(each.samples for each in self._injections))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        rows, tau_ms = Rows.of(values), self.objective.nudge_tau_ms
        traces = self.model.respond(rows, self._injections, nudge_tau_ms=tau_ms)
        readings = [channels[:, 0] for channels in traces.values]
        with np.errstate(all="ignore"):
            found = np.hstack([self.objective.residuals(*item) for item in enumerate(readings)])
        ends = np.array([reading[:, -1] for reading in readings])
        found[~(np.abs(ends) <= self.model.limits[0]).all(axis=0)] = np.nan
        found[list(traces.failures)] = np.nan
        return found.astype(np.float32)
