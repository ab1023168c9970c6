"""What a signal says of the parameters: its Fisher information, at points all over the prior.

Parameters are on the networks' scale of -1 to 1 over each prior, so errors compare with theirs. A
cell is nudged towards its own unchanged trace. Otherwise each spike would pass its shift on to the
next, and the slopes would promise a precision that holds only for changes too small to matter.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from factory.engines.interface import Injection
from factory.models.cell.model import CellModel
from factory.models.interface import Model, Rows, Signal, Status, priors_of
from factory.models.protocols import (
    Nudge,
    nudge_times_ms,
    simulate_nudged,
)
from factory.parallel.executor import Replicas
from factory.signals.noise import whiten_noise
from factory.support.covariance import PRIOR_VARIANCE

_DIFFERENCE = 4e-3  # on the labels' scale: well above float32's noise, and still linear
_NUDGE_MS = 3.0
_POINTS_TOGETHER = 8  # whose slopes are in memory at a time


def covariances(information: np.ndarray) -> np.ndarray:
    """From (points, parameters, parameters), with the prior's own variance as the limit."""
    return np.linalg.inv(information + np.eye(information.shape[-1]) / PRIOR_VARIANCE)


class Informer:
    """Every array of information is (points, channels, parameters, parameters)."""

    def __init__(self, threads: Replicas, signal: Signal, points: Rows, noise: float) -> None:
        self._threads, self._signal, self.points, self._noise = threads, signal, points, noise
        design = threads.original.design
        self._priors = priors_of(design, 0)
        self._free = [
            column
            for column, prior in enumerate(self._priors)
            if prior.low < prior.high and column not in design.absent[0]
        ]
        self.priors = [self._priors[column] for column in self._free]

    def of_the_recipe(self, points: int) -> np.ndarray:
        def at(model: Model, point: int) -> np.ndarray:
            row, name = self.points[[point]], self._signal.name
            rows, steps = self._neighbours(row)
            nudge = None
            if nudge_times_ms(model):
                nudge = Nudge(name, model.simulate(row).signals[name][0], _NUDGE_MS)
            batch = simulate_nudged(model, rows, nudge)
            batch.signals[name][batch.status == Status.FAILED] = np.nan
            return self._information(batch.signals[name], steps)

        return np.array(self._threads.map(at, range(points)))

    def of_currents(self, injections: list[Injection], points: slice) -> list[np.ndarray]:
        """For a cell, under each of these. The first `signal.t0_ms` are not recorded."""
        return self._threads.map(partial(self._of_a_current, self.points[points]), injections)

    def _of_a_current(self, points: Rows, model: Model, injection: Injection) -> np.ndarray:
        assert isinstance(model, CellModel)
        every_step = replace(injection, samples=len(injection.command), steps_per_sample=1)
        first, found = round(self._signal.t0_ms / self._signal.dt_ms), list[np.ndarray]()
        for start in range(0, len(points), _POINTS_TOGETHER):
            some = points[start : start + _POINTS_TOGETHER]
            free_mv = model.respond(some, [every_step]).values[0][:, 0]
            rows, steps = self._neighbours(some)
            nudged = [
                replace(injection, target_mv=target_mv if model.nudge_times_ms else None)
                for target_mv in free_mv.astype(float)
                for _ in range(len(self._free) + 1)
            ]
            traces = np.concatenate(model.respond(rows, nudged, True, _NUDGE_MS).values)
            each = np.split(traces[:, : len(model.sites), first:], len(some))
            found += map(self._information, each, np.split(steps, len(some)))
        return np.array(found)

    def _neighbours(self, points: Rows) -> tuple[Rows, np.ndarray]:
        """Each point and then a step along each parameter; and the sizes of those steps."""
        size = len(self._free) + 1
        values = points.values[:, None].repeat(size, axis=1)
        steps = np.zeros((len(points), size - 1))
        for place, (column, prior) in enumerate(zip(self._free, self.priors, strict=True)):
            fractions = prior.to_unit(points.values[:, column])
            steps[:, place] = np.where(fractions > 0.5, -_DIFFERENCE, _DIFFERENCE)
            values[:, place + 1, column] = prior.from_unit(fractions + steps[:, place] / 2)
        flat = values.reshape(-1, values.shape[2])
        return Rows(points.index.repeat(size), flat, points.seeds.repeat(size)), steps.ravel()

    def _information(self, traces: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Of one point. Where a run fails or diverges, it says nothing."""
        if not (np.abs(traces) <= self._signal.limit).all():
            return np.zeros((traces.shape[1], len(steps), len(steps)))
        changes = whiten_noise(traces[1:] - traces[0], self._signal.dt_ms)
        slopes = changes.swapaxes(0, 1) / (steps[:, None] * self._noise)
        return slopes @ slopes.swapaxes(1, 2)
