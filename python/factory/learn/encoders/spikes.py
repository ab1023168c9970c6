"""What a network is given in place of the raw trace. Training and prediction share this code.

Much of what a trace says of its channels lies in the fine shape of its spikes, and a network that
is handed samples by the clock spends its data on learning that a spike may come at any time. So the
default network gets each spike cut out and aligned to a fraction of a sample, beside a coarse view
of the whole trace. Both are whitened: the telling differences are a thousandth of the large ones.

Stored runs depend on every number here. To change one, add a new kind of network.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from factory.models.interface import Signal
from factory.signals import find_spikes, log_compress
from factory.signals.stimuli import Waveform

_THRESHOLD_MV = -10.0
_BEFORE_MS, _AFTER_MS = 8.0, 10.0
_SPIKES_PER_CHANNEL, _MOST_SPIKES = 8, 24
_BINS_PER_CHANNEL, _MOST_BINS = 128, 512


def bin_edges(signal: Signal, per_channel: int, most: int) -> np.ndarray:
    bins = min(signal.samples, per_channel, max(1, most // len(signal.channels)))
    return np.arange(bins) * signal.samples // bins


def bin_means(signals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(rows, channels × bins)."""
    sums = np.add.reduceat(signals, edges, axis=2)
    return (sums / np.diff(edges, append=signals.shape[2])).reshape(len(signals), -1)


def fit_whitening(features: np.ndarray, floor: float) -> np.ndarray:
    """A matrix whose last row is the mean. Variation below `floor` is not magnified.

    Each feature becomes what those before it do not predict. Principal components would mix the
    clean start of a trace with its chaotic end, and the network would have to unmix them.
    """
    covariance = np.atleast_2d(np.cov(features.T, bias=True))
    covariance += np.eye(len(covariance)) * max(floor**2, 1e-13 * np.trace(covariance))
    return np.vstack([np.linalg.inv(np.linalg.cholesky(covariance)).T, features.mean(axis=0)])


def whiten(features: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    return (features - whitening[-1]) @ whitening[:-1]


@dataclass(frozen=True)
class Encoder:
    """Turns (rows, channels, samples) into (rows, size) of float32."""

    size: np.ndarray

    @classmethod
    def fit(cls, signal: Signal, stimuli: list[Waveform], batches: Iterable[np.ndarray]) -> Self:
        return cls(np.array(len(signal.channels) * signal.samples))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """The paper's preprocessing."""
        return log_compress(signals).reshape(len(signals), -1)

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]


@dataclass(frozen=True)
class SpikeEncoder(Encoder):
    """The binned trace, then for each channel a few spikes; each ends in a 1 if it is there."""

    edges: np.ndarray
    trace_whitening: np.ndarray
    slots: np.ndarray  # spikes for each channel; 0 for a signal that has none
    offsets: np.ndarray  # samples from the threshold crossing: dense near it, sparse further off
    current: np.ndarray  # (channels, samples): the stimulus, scaled to about 10
    spike_whitening: np.ndarray

    @classmethod
    def fit(cls, signal: Signal, stimuli: list[Waveform], batches: Iterable[np.ndarray]) -> Self:
        channels, edges = len(signal.channels), bin_edges(signal, _BINS_PER_CHANNEL, _MOST_BINS)
        before, after = (
            np.geomspace(1, max(ms / signal.dt_ms, 1), n)
            for ms, n in ((_BEFORE_MS, 28), (_AFTER_MS, 50))
        )
        offsets = np.unique(np.round([*-before, 0, *after])).astype(np.int64)
        current = np.zeros((channels, signal.samples), np.float32)
        for channel in range(channels if stimuli else 0):
            stimulus = stimuli[channel * len(stimuli) // channels]
            current[channel] = stimulus.at(signal.time_ms + stimulus.dt_ms / 2)
        current *= 10 / (current.std() or math.inf)
        spiking = signal.name == "voltage" and signal.samples > 4
        slots = int(np.clip(_MOST_SPIKES // channels, 1, _SPIKES_PER_CHANNEL)) * spiking
        traces, spikes = [], []
        for signals in batches:
            traces.append(bin_means(signals, edges))
            spikes.append(_spikes(signals, slots, offsets, current)[2])
        cut = np.concatenate(spikes)
        slots *= len(cut) > cut.shape[1]
        spike_whitening = fit_whitening(cut, 3 * signal.scale) if slots else np.zeros((1, 0))
        trace_whitening = fit_whitening(np.concatenate(traces), signal.scale)
        size = len(trace_whitening) - 1 + channels * slots * len(spike_whitening)
        return cls(
            np.array(size),
            edges,
            trace_whitening,
            np.array(slots),
            offsets,
            current,
            spike_whitening,
        )

    @property
    def trace_size(self) -> int:
        return len(self.trace_whitening) - 1

    @property
    def spike_size(self) -> int:
        return len(self.spike_whitening)

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        # The inverse sinh tames the rare values that whitening makes huge.
        trace = np.arcsinh(
            whiten(bin_means(signals, self.edges), self.trace_whitening), dtype=np.float32
        )
        spikes = np.zeros(
            (len(signals) * signals.shape[1], int(self.slots), self.spike_size), np.float32
        )
        if self.slots:
            owners, slots, cut = _spikes(signals, int(self.slots), self.offsets, self.current)
            spikes[owners, slots, :-1] = np.arcsinh(
                whiten(cut, self.spike_whitening), dtype=np.float32
            )
            spikes[owners, slots, -1] = 1
        return np.hstack([trace, spikes.reshape(len(signals), int(self.size) - self.trace_size)])


def _spikes(
    signals: np.ndarray, slots: int, offsets: np.ndarray, current: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to `slots` spikes, spread evenly over each trace's: their trace, slot and features."""
    channels, samples = signals.shape[1:]
    flat = signals.reshape(-1)
    owners, crossings = find_spikes(signals, _THRESHOLD_MV)
    below, above = flat[owners * samples + crossings - 1], flat[owners * samples + crossings]
    phases = (_THRESHOLD_MV - below.astype(float)) / (above - below)
    times = crossings - 1 + phases
    gaps = np.where(np.diff(owners, prepend=-1) == 0, np.diff(times, prepend=0), samples)
    first, stop = (
        np.searchsorted(owners, np.arange(len(signals) * channels), side)
        for side in ("left", "right")
    )
    counts = stop - first
    traces, places = np.nonzero(np.arange(slots) < counts[:, None])
    chosen = first[traces] + np.maximum(places, places * (counts[traces] - 1) // max(slots - 1, 1))

    # A cubic through the four samples round each point.
    f = phases[chosen, None]
    index = np.clip(crossings[chosen, None] - 1 + offsets, 1, samples - 3)
    weights = (
        -f * (f - 1) * (f - 2) / 6,
        (f * f - 1) * (f - 2) / 2,
        -(f + 1) * f * (f - 2) / 2,
        (f * f - 1) * f / 6,
    )
    shape = sum(w * flat[traces[:, None] * samples + index + k] for k, w in enumerate(weights, -1))
    channel, sparse = traces[:, None] % channels, index[:, ::6]
    drive = current[channel, sparse] * (1 - f) + current[channel, sparse + 1] * f
    # With a fixed step, a spike's shape depends a little on where between two samples it falls.
    timing = [f, f**2, f**3, 3 * times[chosen, None] / samples, np.log(gaps[chosen, None])]
    timing += [np.log(np.append(gaps, samples)[chosen + 1, None]), np.log(counts[traces, None])]
    timing += [np.log1p(chosen - first[traces])[:, None], channel == np.arange(1, channels)]
    return traces, places, np.hstack([shape, drive, 10 * np.hstack(timing)])
