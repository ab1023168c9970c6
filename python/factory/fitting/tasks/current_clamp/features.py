"""How a simulated sweep is compared with a recorded one: the terms of the loss, as residuals.

A search takes whatever the loss leaves free, so every part of a response has a term. Each residual
is divided by the error that a good fit of a real cell has, so that the terms weigh alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from factory import _core
from factory.fitting.tasks.current_clamp.targets import IClampTarget

# Voltages are averaged in bins, below a ceiling that leaves spikes to the other terms.
_CEILING_BELOW_THRESHOLD_MV = 15.0
_FIRST_BIN_MS, _BIN_GROWTH, _LONGEST_BIN_MS = 0.25, 0.3, 50.0  # after each jump of the current
_FLUCTUATING_BIN_MS = 3.0
# A bin within a train spans several intervals, so that the spikes' phase hardly matters.
_TRAIN_BIN_MS, _TRAIN_BIN_INTERVALS = 150.0, 3

# From the crossing. The late ones see a plateau or a failed second spike, which the ceiling hides.
_LAGS_MS = np.array(
    [-2, -1, -0.5, -0.25, *np.arange(0.25, 3, 0.25), 3, 3.5, 4, 4.5, 5, 6.5, 8.5, 11, 15, 20]
)
_LONGEST_LAG_SHARE_MS = 0.7  # a lag counts for the time around it, up to this
_FRACTIONS = np.array([0.15, 0.25, 0.35, 0.5, 0.65, 0.8, 0.9])  # of an interval between spikes
_COUNTED_SPIKES = (1, 2, 3, 4, 6, 9, 13, 19, 28, 42, 63, 95, 140, 210, 320, 480)
_COINCIDENCE_WIDTHS_MS = (1.5, 4.0)

_VOLTAGE_MV, _SHAPE_MV, _INTERVAL_MV = 0.7, 2.5, 0.8
_RESPONSE_SHARE = 0.02
_COUNT_SPIKES, _COUNT_SPIKES_PER_S, _COUNT_SHARE = 0.4, 0.2, 0.01
_RUNNING_SPIKES, _RUNNING_SHARE = 0.25, 0.05
_MISSED_SHARE = 0.08  # of spikes under noise
# Other terms weigh 1. A silent sweep has only one term, and under noise timing is what matters.
_SILENT_WEIGHT, _COINCIDENCE_WEIGHT, _FIRST_SPIKE_WEIGHT = 2.0, 2.0, 0.5
# The residual for a shape where the model has no spike: that of a poor shape, so that neither
# spiking nor silence is a refuge.
_NO_SPIKE = 3.0
_FEW_SPIKES = 4  # with fewer, a sweep's shapes count for less: near the rheobase, firing is chance


@dataclass(frozen=True)
class FeatureTerm:
    """Some columns of the features. The squares of `shares` add up to one."""

    columns: slice
    error: float | np.ndarray
    shares: np.ndarray
    weight: float


class SweepFeatures:
    """One sweep's features, and the same of any traces under its stimulus."""

    def __init__(self, target: IClampTarget, subthreshold_mv: float | None = None) -> None:
        self.target, self._subthreshold_mv, spikes_ms = target, subthreshold_mv, target.spikes_ms
        spikes, edges = len(spikes_ms), _bin_edges(target)
        counted = np.array([] if target.fluctuates else [n for n in _COUNTED_SPIKES if n <= spikes])
        widths_ms = _COINCIDENCE_WIDTHS_MS if target.fluctuates and spikes else ()
        ceiling_mv = target.threshold_mv - _CEILING_BELOW_THRESHOLD_MV
        self._plan = _core.FeaturePlan(
            dt_ms=target.dt_ms,
            threshold_mv=target.threshold_mv,
            ceiling_mv=max(ceiling_mv, np.percentile(target.voltage_mv, 75) + 5),
            edges=edges,
            onset_ms=target.active.start * target.dt_ms,
            count_times_ms=spikes_ms[counted.astype(int) - 1],
            reference_ms=spikes_ms,
            widths_ms=widths_ms,
            lags_ms=_LAGS_MS,
            fractions=_FRACTIONS,
        )
        sizes = [len(edges) - 1, len(counted), 1, len(widths_ms)]
        sizes += [len(_LAGS_MS), len(_LAGS_MS), len(_FRACTIONS)]
        bins, running, count, hits, first, later, interval = (
            slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))
        )
        self._count, self._hits = count, hits
        trusted = min(1.0, spikes / _FEW_SPIKES)
        first_weight = _FIRST_SPIKE_WEIGHT * max(trusted, 0.5) if spikes else 0
        shape_shares = _shares(np.gradient(_LAGS_MS).clip(max=_LONGEST_LAG_SHARE_MS))
        # Between the root of a bin's length and its length: fast responses count, but not alone.
        # Without any spike, the term is the whole loss, and is then the plain squared error.
        power = 1.0 if subthreshold_mv else 0.7
        bin_shares = _shares(np.diff(edges) ** power * ~target.ringing[edges[:-1]])
        running_error = _RUNNING_SPIKES + _RUNNING_SHARE * counted
        stimulus_s = len(target.active) * target.dt_ms / 1000
        count_error = _COUNT_SPIKES + _COUNT_SPIKES_PER_S * stimulus_s + _COUNT_SHARE * spikes
        voltage_error_mv = subthreshold_mv or _VOLTAGE_MV
        interval_weight = trusted if spikes > 2 and not target.fluctuates else 0
        terms = [
            FeatureTerm(bins, voltage_error_mv, bin_shares, 1 if spikes else _SILENT_WEIGHT),
            FeatureTerm(running, running_error, _even(len(counted)), trusted),
            FeatureTerm(count, count_error, np.ones(1), 1),
            FeatureTerm(hits, _MISSED_SHARE, _even(len(widths_ms)), _COINCIDENCE_WEIGHT),
            FeatureTerm(first, _SHAPE_MV, shape_shares, first_weight),
            FeatureTerm(later, _SHAPE_MV, shape_shares, trusted if spikes > 1 else 0),
            FeatureTerm(interval, _INTERVAL_MV, _even(len(_FRACTIONS)), interval_weight),
        ]
        self.terms = [term for term in terms if term.weight and len(term.shares)]
        self._columns = np.r_[tuple(term.columns for term in self.terms)]
        self._shares = np.concatenate([term.shares for term in self.terms])
        self._errors = np.concatenate([t.error * np.ones(len(t.shares)) for t in self.terms])
        # Every feature that is used exists in the first response. A repeat may lack its spikes.
        responses_mv = np.array([target.voltage_mv, *target.repeats_mv])
        self._recorded = np.nanmean(self._features(responses_mv), axis=0)

    def __reduce__(self) -> tuple:
        return SweepFeatures, (self.target, self._subthreshold_mv)  # the C++ plan has no pickle

    def residuals(self, traces_mv: np.ndarray) -> np.ndarray:
        """Return (rows, residuals) for (rows, samples)."""
        found = (self._features(traces_mv) - self._recorded) / self._errors
        found[np.isnan(found)] = _NO_SPIKE
        return found * self._shares

    def _features(self, traces_mv: np.ndarray) -> np.ndarray:
        features = self._plan.measure(traces_mv)
        # As in the coincidence factor, a hit is a share of the two trains' mean count.
        spikes = np.maximum(1, (features[:, self._count] + len(self.target.spikes_ms)) / 2)
        features[:, self._hits] /= spikes
        return features[:, self._columns]


def subthreshold_error_mv(targets: Sequence[IClampTarget]) -> float | None:
    """Return a good fit's error, which shrinks with the responses, if no sweep has a spike."""
    if any(len(target.spikes_ms) for target in targets):
        return None
    response_mv = max(np.abs(t.voltage_mv - t.baseline_mv)[~t.ringing].max() for t in targets)
    return float(np.clip(_RESPONSE_SHARE * response_mv, 1e-3, _VOLTAGE_MV))


def _even(columns: int) -> np.ndarray:
    return _shares(np.ones(columns))


def _shares(weights: np.ndarray) -> np.ndarray:
    return np.sqrt(weights / (weights.sum() or 1))


def _bin_edges(target: IClampTarget) -> np.ndarray:
    """Return edges in samples: close after each jump of the current, and wide within a train."""
    samples, dt_ms = len(target.voltage_mv), target.dt_ms
    if target.fluctuates:
        return np.append(np.arange(0, samples, max(1, round(_FLUCTUATING_BIN_MS / dt_ms))), samples)
    edges = []
    for start, stop in pairwise([0, *target.jumps, samples]):
        own, place = [], start
        while place < stop:
            own.append(place)
            width_ms = _FIRST_BIN_MS + _BIN_GROWTH * (place - start) * dt_ms if start else np.inf
            place += max(1, round(min(width_ms, _LONGEST_BIN_MS) / dt_ms))
        spikes = target.spikes_ms / dt_ms
        if len(spikes := spikes[(spikes >= start) & (spikes < stop)]):
            # The first spike's latency varies too, so the train's bins begin somewhat before it.
            first = int(start + 0.75 * (spikes[0] - start))
            interval = max(np.diff(spikes, prepend=first).max(), _TRAIN_BIN_MS / dt_ms)
            last = min(stop, int(spikes[-1] + 2 * interval))
            count = min(len(spikes) / _TRAIN_BIN_INTERVALS, (last - first) * dt_ms / _TRAIN_BIN_MS)
            own = [edge for edge in own if not first <= edge < last]
            own += np.linspace(first, last, max(1, int(count)), endpoint=False).astype(int).tolist()
        edges += own
    return np.unique([*edges, *np.flatnonzero(np.diff(target.ringing)) + 1, samples])
