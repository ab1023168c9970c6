"""What a signal says of the parameters: its Fisher information, at points all over the prior.

Parameters are on the networks' scale of -1 to 1 over each prior, so errors compare with theirs. A
cell is nudged towards its own unchanged trace. Otherwise each spike would pass its shift on to the
next, and the slopes would promise a precision that holds only for changes too small to matter.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from factory.engines.interface import Injection
from factory.models.cell.model import CellModel
from factory.models.interface import Model, Rows, Status, priors_of
from factory.models.protocols import Nudge, nudge_times_ms, simulate_nudged
from factory.parallel.executor import Replicas
from factory.signals.noise import whiten_noise
from factory.signals.slopes import measure_slopes

_DIFFERENCE = 4e-3  # on the labels' scale: well above float32's noise, and still linear
_NUDGE_MS = 3.0
_POINTS_TOGETHER = 8  # whose slopes are in memory at a time


class FisherInformation:
    """The information at some points, always as (points, channels, parameters, parameters)."""

    def __init__(self, replicas: Replicas, points: Rows, noise: float) -> None:
        self._replicas, self._points, self._noise = replicas, points, noise
        design = replicas.original.design
        self._signal = design.signals[0]
        self.priors = {
            column: prior
            for column, prior in enumerate(priors_of(design, 0))
            if prior.low < prior.high and column not in design.absent[0]
        }

    def of_the_recipe(self, points: int) -> np.ndarray:
        def at(model: Model, point: int) -> np.ndarray:
            row, name, nudge = self._points[[point]], self._signal.name, None
            if nudge_times_ms(model):
                nudge = Nudge(name, model.simulate(row).signals[name][0], _NUDGE_MS)

            def simulate(rows: Rows) -> np.ndarray:
                batch = simulate_nudged(model, rows, nudge)
                batch.signals[name][batch.status == Status.FAILED] = np.nan
                return batch.signals[name]

            return self._measure(row, simulate)

        return np.vstack(self._replicas.map(at, range(points)))

    def of_currents(self, injections: list[Injection], points: slice) -> list[np.ndarray]:
        """Return a cell's information under each current, summed over its channels."""

        def under(model: CellModel, injection: Injection) -> np.ndarray:
            rows, found = self._points[points], []
            for start in range(0, len(rows), _POINTS_TOGETHER):
                some = rows[start : start + _POINTS_TOGETHER]
                found.append(self._measure(some, partial(self._respond, model, injection, some)))
            return np.vstack(found).sum(axis=1)

        return self._replicas.map(under, injections)

    def _respond(self, model: CellModel, current: Injection, own: Rows, rows: Rows) -> np.ndarray:
        """Return the recorded part of the rows' traces, each nudged to that of its own point."""
        every_step = replace(current, samples=len(current.command), steps_per_sample=1)
        nudged = [
            replace(current, target_mv=target_mv if model.nudge_times_ms else None)
            for target_mv in model.respond(own, [every_step]).values[0][:, 0].astype(float)
            for _ in range(len(self.priors) + 1)
        ]
        traces = np.concatenate(model.respond(rows, nudged, True, _NUDGE_MS).values)
        return traces[:, : len(model.sites), round(self._signal.t0_ms / self._signal.dt_ms) :]

    def _measure(self, points: Rows, simulate: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """Return the information at each point, which is none where a run fails or diverges."""

        def evaluate(labels: np.ndarray) -> np.ndarray:
            rows = points[np.arange(len(points)).repeat(len(self.priors) + 1)]
            for (column, prior), own in zip(self.priors.items(), labels.T, strict=True):
                rows.values[:, column] = prior.from_unit((own + 1) / 2)
            traces = simulate(rows)
            return np.where(np.abs(traces) <= self._signal.limit, traces, np.nan)

        fractions = [p.to_unit(points.values[:, column]) for column, p in self.priors.items()]
        found = []
        for slopes in measure_slopes(evaluate, 2 * np.transpose(fractions) - 1, _DIFFERENCE)[1]:
            slopes = slopes if np.isfinite(slopes).all() else np.zeros_like(slopes)
            slopes = whiten_noise(slopes, self._signal.dt_ms).swapaxes(0, 1).astype(float)
            found.append(slopes @ slopes.swapaxes(1, 2) / self._noise**2)
        return np.array(found)
