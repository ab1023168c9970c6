"""The loss of a voltage-clamp fit: the mean current in bins, which are finest after each jump."""

from collections.abc import Sequence

import numpy as np

from factory.engines.interface import Injection
from factory.fitting.search.problem import bin_means
from factory.fitting.tasks.cell.problem import Objective
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget

# The first bin after a jump takes the ringing. Each later one is this share of the time since.
_NARROWEST_MS, _GROWTH = 0.2, 0.25
_FEWEST_BINS = 50  # of a sweep
_MOST_TRAVEL_MV = 3.0  # of a ramp or a wave, within a bin
# A good fit's error, as a share of the response. A sweep with little response is still held to a
# part of the usual sweep's, since the holding current drifts.
_ERROR_SHARE, _LEAST_RESPONSE_SHARE = 0.05, 0.2
_LEAST_ERROR_NA = 1e-4


def bin_edges(target: VClampTarget) -> np.ndarray:
    """Return the first sample of each bin."""
    samples, jumps = len(target.command_mv), target.jumps
    changes_mv = np.abs(np.diff(target.command_mv, prepend=target.holding_mv))
    changes_mv[jumps] = 0
    travel_mv = np.cumsum(changes_mv)
    narrowest = max(1, round(_NARROWEST_MS / target.dt_ms))
    widest, edges = max(narrowest, samples // _FEWEST_BINS), []
    # A sample shows the step that ends at it, so the response begins one after the jump.
    starts = [0, *(jumps[jumps < samples - 1] + 1)]
    for start, stop in zip(starts, [*starts[1:], samples], strict=True):
        edge = start
        while edge < stop:
            edges.append(edge)
            width = min(widest, round(_GROWTH * (edge - start))) if start else widest
            reach = int(np.searchsorted(travel_mv, travel_mv[edge] + _MOST_TRAVEL_MV)) - edge
            least = round(target.ringing_ms / target.dt_ms) if edge == start else 0
            edge += max(narrowest, least, min(width, reach))
    return np.array(edges)


class ClampCurrents(Objective):
    """Each bin is a term, so that a spike that escapes the clamp does not steer the fit."""

    def __init__(self, targets: Sequence[VClampTarget]) -> None:
        self._targets, self._edges = targets, [bin_edges(target) for target in targets]
        self._means_na = list(map(bin_means, (t.current_na for t in targets), self._edges))
        responses_na = [m - t.baseline_na for m, t in zip(self._means_na, targets, strict=True)]
        # The median, as the few bins of a capacitive transient would set any mean.
        sizes_na = np.array([np.median(np.abs(response_na)) for response_na in responses_na])
        sizes_na = np.maximum(sizes_na, _LEAST_RESPONSE_SHARE * np.median(sizes_na))
        self._errors_na = []
        for n, target in enumerate(targets):
            noise = target.noise_na**2 / np.diff(self._edges[n], append=len(target.current_na))
            signal = _ERROR_SHARE**2 * (responses_na[n] ** 2 + sizes_na[n] ** 2)
            self._errors_na.append(np.sqrt(signal + noise + _LEAST_ERROR_NA**2))
        weights = np.concatenate([np.full(len(edges), 1 / len(edges)) for edges in self._edges])
        super().__init__([1] * len(weights), weights.tolist())

    def injections(self, dt_ms: float) -> list[Injection]:
        return [target.injection(dt_ms) for target in self._targets]

    def residuals(self, injection: int, traces: np.ndarray) -> np.ndarray:
        limits_na = self._targets[injection].limits_na
        traces = traces.clip(*limits_na) if np.isfinite(limits_na).any() else traces
        differences_na = bin_means(traces, self._edges[injection]) - self._means_na[injection]
        return differences_na / self._errors_na[injection]
