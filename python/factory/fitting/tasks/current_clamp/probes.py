"""Currents that the cell never got, under which any model of it must still behave like a neuron.

A model that fits steps can latch in depolarisation block under a stronger one, or sit out a slow
ramp in silence. The probes cost nothing while a candidate does neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from factory.engines.interface import Injection
from factory.fitting.tasks.current_clamp.targets import IClampTarget
from factory.models.cell.protocol import injection_of
from factory.signals import count_spikes

_SAMPLE_MS, _WINDOW_MS = 0.5, 50
_FEWEST_SPIKES, _SHORTEST_MS = 5, 200  # of a sweep that shows the cell to fire repetitively
_STRONGER = 1.5  # than that sweep
# A window is blocked if its lowest voltage is this far above the lowest of the cell's worst.
_MARGIN_MV, _ERROR_MV = 6.0, 2.0
# At the top of the ramp, the cell must fire at this share of its late rate under the step.
_LEAST_RATE_SHARE = 0.6
_RAMP_MS, _TOP_MS = 700, 200
_MISSED_PEAK_MV = 10  # samples this far apart may miss the top of a spike


@dataclass(frozen=True)
class Probe:
    current_na: np.ndarray
    holding_na: float
    highest_mv: float
    threshold_mv: float
    least_spikes: float  # in the last `_TOP_MS`

    size = 2

    def injection(self, dt_ms: float) -> Injection:
        return replace(injection_of(self.current_na, _SAMPLE_MS, dt_ms), holding=self.holding_na)

    def residuals(self, traces_mv: np.ndarray) -> np.ndarray:
        """Return (rows, 2): by how much each is blocked, and how many spikes it lacks."""
        blocked_mv = np.maximum(_troughs_mv(traces_mv, _SAMPLE_MS) - self.highest_mv, 0)
        top_mv = traces_mv[:, -round(_TOP_MS / _SAMPLE_MS) :]
        spikes = count_spikes(top_mv, self.threshold_mv - _MISSED_PEAK_MV)
        lacking = np.maximum(self.least_spikes - spikes, 0) / max(self.least_spikes, 1)
        return np.column_stack([blocked_mv.mean(axis=1) * 4 / _ERROR_MV, 8 * lacking])


def probes_for(targets: Sequence[IClampTarget]) -> list[Probe]:
    """Return probes scaled to the strongest step under which the cell fires a train, if any."""
    trains = [
        target
        for target in targets
        if len(target.spikes_ms) >= _FEWEST_SPIKES
        and np.ptp(target.spikes_ms) >= _SHORTEST_MS
        and not target.fluctuates
        and target.amplitude > 0
    ]
    if not trains:
        return []
    train = max(trains, key=lambda target: target.amplitude)
    stop_ms = train.active.stop * train.dt_ms
    is_late = (train.spikes_ms > stop_ms - _TOP_MS) & (train.spikes_ms < stop_ms)
    highest_mv = max(_troughs_mv(t.voltage_mv[None], t.dt_ms).max() for t in trains) + _MARGIN_MV

    def probe(shape: np.ndarray, least_spikes: float) -> Probe:
        current_na = train.holding_na + train.amplitude * shape
        return Probe(current_na, train.holding_na, highest_mv, train.threshold_mv, least_spikes)

    def held(levels: list[float], lengths_ms: list[float]) -> np.ndarray:
        return np.repeat(levels, (np.array(lengths_ms) / _SAMPLE_MS).astype(int))

    # From below rest, where inward currents recover, to beyond the recorded range, and back.
    rebound = held([-0.2, _STRONGER, 0.6, 0], [150, 150, 150, 100])
    ramp = np.append(np.linspace(0, 1, round(_RAMP_MS / _SAMPLE_MS)), held([1], [_TOP_MS]))
    # From just below the threshold, where sodium channels inactivate and outward currents wane.
    silent = [t.amplitude for t in targets if not len(t.spikes_ms) and t.duration_ms > _SHORTEST_MS]
    primed = held([0.8 * max([0, *silent]) / train.amplitude, 1.2], [300, _TOP_MS])
    least_spikes = np.floor(_LEAST_RATE_SHARE * is_late.sum())
    return [probe(rebound, 0), probe(ramp, least_spikes), probe(primed, least_spikes)]


def _troughs_mv(traces_mv: np.ndarray, dt_ms: float) -> np.ndarray:
    """Return the lowest voltage in each window, as (rows, windows)."""
    starts = np.arange(0, traces_mv.shape[1] - 1, max(1, round(_WINDOW_MS / dt_ms)))
    return np.minimum.reduceat(traces_mv, starts, axis=1)
