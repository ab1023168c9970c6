"""The losses of a current-clamp fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.engines.interface import Injection
from factory.fitting.tasks.cell.problem import Objective
from factory.fitting.tasks.current_clamp.features import SweepFeatures, subthreshold_error_mv
from factory.fitting.tasks.current_clamp.probes import Probe, probes_for
from factory.fitting.tasks.current_clamp.targets import IClampTarget

_USUAL_LOSS = 0.25  # of a good fit of a real cell

_NUDGED_BIN_MS, _NUDGED_ERROR_MV = 2.0, 0.3


class FreeRuns(Objective):
    """The model runs freely under each sweep's current, and its features are compared."""

    def __init__(self, targets: Sequence[IClampTarget]) -> None:
        error_mv = subthreshold_error_mv(targets)
        self.comparisons = [SweepFeatures(target, error_mv) for target in targets]
        terms = [term for comparison in self.comparisons for term in comparison.terms]
        sizes, weights = [len(term.shares) for term in terms], [term.weight for term in terms]
        self._probes = probes_for(targets)
        sizes += [probe.size for probe in self._probes]
        weights += [1.0] * len(self._probes)
        super().__init__(sizes, weights)
        self._is_probe = np.arange(len(sizes)) >= len(terms)

    def _term_weights(self, losses: np.ndarray) -> np.ndarray:
        """The probes are only a belief about neurons. They fade as the sweeps are matched better
        than a real cell's ever are, so that a model which is right is not pushed off the truth."""
        misfit = (losses * self._weights * ~self._is_probe).sum(axis=-1, keepdims=True)
        return self._weights * np.where(self._is_probe, np.minimum(misfit / _USUAL_LOSS, 1), 1)

    def injections(self, dt_ms: float) -> list[Injection]:
        recorded = [comparison.target.injection(dt_ms) for comparison in self.comparisons]
        return recorded + [probe.injection(dt_ms) for probe in self._probes]

    def residuals(self, injection: int, traces: np.ndarray) -> np.ndarray:
        judges: list[SweepFeatures | Probe] = [*self.comparisons, *self._probes]
        return judges[injection].residuals(traces)


class NudgedRuns(Objective):
    """The soma is pulled towards the recording, so the spikes stay in place and the misfit that
    remains is a smooth function of the parameters."""

    evidence, loss_floor = 20_000.0, 1e-3

    def __init__(self, targets: Sequence[IClampTarget], tau_ms: float) -> None:
        self._targets, self.nudge_tau_ms = targets, tau_ms
        self._edges = [
            np.arange(0, len(t.voltage_mv), max(1, round(_NUDGED_BIN_MS / t.dt_ms)))
            for t in targets
        ]
        # Each bin is a term, so that what is left of a spike does not steer the fit.
        bins = sum(map(len, self._edges))
        super().__init__([1] * bins, [1.0] * bins)

    def injections(self, dt_ms: float) -> list[Injection]:
        found = []
        for target in self._targets:
            injection = target.injection(dt_ms)
            samples = np.arange(len(injection.command)) / injection.steps_per_sample
            target_mv = np.interp(samples, np.arange(len(target.voltage_mv)), target.voltage_mv)
            found.append(replace(injection, target_mv=target_mv))
        return found

    def residuals(self, injection: int, traces: np.ndarray) -> np.ndarray:
        target, edges = self._targets[injection], self._edges[injection]
        errors_mv = traces - target.voltage_mv.astype(np.float32)
        widths = np.diff(edges, append=len(target.voltage_mv))
        return np.add.reduceat(errors_mv, edges, axis=1) / (widths * _NUDGED_ERROR_MV)
