"""The encoding of a trace that is locked to its stimulus, with a close look at any spikes.

Much of what a trace says of its channels lies in the fine shape of its spikes, and a network that
is handed samples by the clock spends its data on learning that a spike may come at any time. So the
default network gets each spike cut out and aligned to a fraction of a sample, beside a coarse view
of the whole trace. Both are whitened: the telling differences are a thousandth of the large ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from factory import _core
from factory.learn.encoders.base import Encoder, Sample
from factory.learn.encoders.binning import bin_edges, bin_means
from factory.learn.encoders.whitening import fit_whitening, whiten
from factory.models.interface import Signal
from factory.signals import find_spikes
from factory.signals.stimuli import Waveform

THRESHOLD_MV = -10.0  # on the upstroke, where it is steep and so times a spike sharply
# A cut-out holds the approach to threshold, the spike, and the start of its afterpotential.
_BEFORE_MS, _AFTER_MS = 8.0, 10.0
_POINTS_BEFORE, _POINTS_AFTER = 28, 50  # closest at the crossing, where the voltage is fastest
_STIMULUS_STRIDE = 6  # the stimulus is smoother than a spike, and needs fewer of those points
# These bound the cost of a row, whatever the number of its channels.
_SPIKES_PER_CHANNEL, _MOST_SPIKES = 8, 24
_BINS_PER_CHANNEL, _MOST_BINS = 128, 512
_CUBIC_SAMPLES = 4
# Whitening has one floor for all of a spike's features. So those that are not voltages are scaled
# to vary as a spike's voltages do, by about this many mV.
_TYPICAL_MV = 10
_TIME_RANGE = 3  # of a spike's time in the trace: like that of the logarithms beside it
_SPIKE_FLOOR_STEPS = 3  # of the stored precision; aligning a spike adds its own rounding


@dataclass(frozen=True)
class SpikeEncoder(Encoder):
    """The binned trace, then for each channel a few spikes; each ends in a 1 if it is there."""

    edges: np.ndarray
    trace_whitening: np.ndarray
    slots: np.ndarray  # spikes for each channel; 0 for a signal that has none
    offsets: np.ndarray  # samples from the threshold crossing: dense near it, sparse further off
    current: np.ndarray  # the stimulus of each channel that has slots, scaled to `_TYPICAL_MV`
    spike_whitening: np.ndarray
    linear_reach: ClassVar[float] = 1.0  # in deviations of a whitened feature
    cuts_sites_together: ClassVar[bool] = False

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        signal, stimuli = sample.signal, sample.stimuli
        channels, edges = len(signal.channels), trace_edges(signal)
        offsets, current = _offsets(signal.dt_ms), _scaled_stimuli(signal, stimuli)
        sites = channels // len(stimuli) if cls.cuts_sites_together and stimuli else 1
        channels, current, slots = channels // sites, current[::sites], 0
        if signal.kind == "spiking" and signal.samples > _CUBIC_SAMPLES:
            slots = int(np.clip(_MOST_SPIKES // channels, 1, _SPIKES_PER_CHANNEL))
        traces, spikes = [], []
        for signals in sample.batches:
            traces.append(bin_means(signals, edges))
            chosen = _choose_spikes(signals[:, ::sites], slots)
            spikes.append(_features(signals, chosen, offsets, current))
        features = np.concatenate(spikes)
        if len(features) > features.shape[1]:
            spike_whitening = fit_whitening(features, _SPIKE_FLOOR_STEPS * signal.resolution)
        else:  # too few spikes to estimate their covariance
            slots, spike_whitening = 0, np.zeros((1, 0))
        trace_whitening = fit_whitening(np.concatenate(traces), signal.resolution)
        return cls(
            size=np.array(len(trace_whitening) - 1 + channels * slots * len(spike_whitening)),
            edges=edges,
            trace_whitening=trace_whitening,
            slots=np.array(slots),
            offsets=offsets,
            current=current,
            spike_whitening=spike_whitening,
        )

    @property
    def trace_size(self) -> int:
        return len(self.trace_whitening) - 1

    @property
    def part_size(self) -> int:
        return len(self.spike_whitening)

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        rows, channels = len(signals), len(self.current)
        trace = self._tame(self._whitened_trace(signals))
        slots = np.zeros((rows * channels, int(self.slots), self.part_size), np.float32)
        if self.slots:
            spikes = _choose_spikes(signals[:, :: signals.shape[1] // channels], int(self.slots))
            features = _features(signals, spikes, self.offsets, self.current)
            slots[spikes.trace, spikes.slot, :-1] = self._tame(
                whiten(features, self.spike_whitening)
            )
            slots[spikes.trace, spikes.slot, -1] = 1
        return np.hstack([trace, slots.reshape(rows, int(self.size) - self.trace_size)])

    def _whitened_trace(self, signals: np.ndarray) -> np.ndarray:
        return whiten(bin_means(signals, self.edges), self.trace_whitening)

    def _tame(self, whitened: np.ndarray) -> np.ndarray:
        """The inverse sinh leaves usual values alone, and shrinks the rare ones that are huge."""
        return self.linear_reach * np.arcsinh(whitened / self.linear_reach, dtype=np.float32)


class JointSpikeEncoder(SpikeEncoder):
    """The encoding of spikes for a network that finds what is sharply known.

    It bends its features less, since a network has to undo that. And it cuts a spike out of all
    the sites at once: their difference is the current between them, which whitening then lays bare.
    """

    linear_reach, cuts_sites_together = 6.0, True


class StraightEncoder(SpikeEncoder):
    """The encoding of a trace without spikes, whose features are seldom huge and hardly bent."""

    linear_reach = 50.0


def trace_edges(signal: Signal) -> np.ndarray:
    return bin_edges(signal, _BINS_PER_CHANNEL, _MOST_BINS)


def _offsets(dt_ms: float) -> np.ndarray:
    before = np.geomspace(1, max(_BEFORE_MS / dt_ms, 1), _POINTS_BEFORE)
    after = np.geomspace(1, max(_AFTER_MS / dt_ms, 1), _POINTS_AFTER)
    return np.unique(np.round([*-before, 0, *after])).astype(np.int64)


def _scaled_stimuli(signal: Signal, stimuli: Sequence[Waveform]) -> np.ndarray:
    """Return (channels, samples). Each stimulus has an equal run of the channels."""
    channels = len(signal.channels)
    current = np.zeros((channels, signal.samples), np.float32)
    if stimuli:
        for channel in range(channels):
            stimulus = stimuli[channel * len(stimuli) // channels]
            current[channel] = stimulus.at(signal.time_ms + stimulus.dt_ms / 2)
    if deviation := current.std():
        return current * (_TYPICAL_MV / deviation)
    return np.zeros_like(current)


@dataclass(frozen=True)
class _ChosenSpikes:
    """Each array has an entry for each chosen spike. Times and intervals are in samples."""

    trace: np.ndarray  # row × channels + channel
    slot: np.ndarray
    sample: np.ndarray  # the last one below the threshold
    phase: np.ndarray  # how far from there to the next sample it crosses, from 0 to 1
    interval_before: np.ndarray  # the length of the trace, where there is no such neighbour
    interval_after: np.ndarray
    number: np.ndarray  # among all the spikes of its trace, from 0
    count: np.ndarray  # of those


def _choose_spikes(signals: np.ndarray, slots: int) -> _ChosenSpikes:
    """Choose up to `slots` of each trace's spikes, spread evenly from its first to its last."""
    rows, channels, samples = signals.shape
    traces = signals.reshape(-1, samples)
    owners, crossings = find_spikes(signals, THRESHOLD_MV)
    below, above = traces[owners, crossings - 1], traces[owners, crossings]
    phases = (THRESHOLD_MV - below.astype(float)) / (above - below)
    follows_another = np.diff(owners, prepend=-1) == 0
    intervals = np.where(follows_another, np.diff(crossings - 1 + phases, prepend=0), samples)

    counts = np.bincount(owners, minlength=rows * channels)
    trace, slot = np.nonzero(np.arange(slots) < counts[:, None])
    # With no more spikes than slots, each slot takes the spike of its own number.
    number = np.maximum(slot, slot * (counts[trace] - 1) // max(slots - 1, 1))
    chosen = (np.cumsum(counts) - counts)[trace] + number
    return _ChosenSpikes(
        trace=trace,
        slot=slot,
        sample=crossings[chosen] - 1,
        phase=phases[chosen],
        interval_before=intervals[chosen],
        interval_after=np.append(intervals, samples)[chosen + 1],
        number=number,
        count=counts[trace],
    )


def _features(
    signals: np.ndarray, spikes: _ChosenSpikes, offsets: np.ndarray, current: np.ndarray
) -> np.ndarray:
    """Return each spike's shape, the stimulus that drove it, and its context."""
    (channels, samples), sites = current.shape, signals.shape[1] // len(current)
    trace, phase = spikes.trace[:, None], spikes.phase[:, None]
    # The cubic needs a sample before each point, and two after it.
    points = np.clip(spikes.sample[:, None] + offsets, 1, samples - 3)
    shapes = [
        _core.cubic(signals, (trace * sites + site) * samples + points, spikes.phase)
        for site in range(sites)
    ]
    channel, sparse = trace % channels, points[:, ::_STIMULUS_STRIDE]
    drive = current[channel, sparse] * (1 - phase) + current[channel, sparse + 1] * phase
    return np.hstack([*shapes, drive, _TYPICAL_MV * _context(spikes, channels, samples)])


def _context(spikes: _ChosenSpikes, channels: int, samples: int) -> np.ndarray:
    """Return what a cut-out does not show of its spike. Each feature is of the order of 1."""
    # With a fixed step, a spike's shape depends a little on where between two samples it falls.
    # Given these powers, whitening can take that out.
    phase = [spikes.phase, spikes.phase**2, spikes.phase**3]
    time_in_trace = _TIME_RANGE * (spikes.sample + spikes.phase) / samples
    # Adaptation and recovery go by the spikes before, over time scales that span decades.
    intervals = [np.log(spikes.interval_before), np.log(spikes.interval_after)]
    place_in_train = [np.log(spikes.count), np.log1p(spikes.number)]
    # One network reads the spikes of all channels, so it is told which. The first is all zeros.
    channel = spikes.trace[:, None] % channels == np.arange(1, channels)
    return np.column_stack([*phase, time_in_trace, *intervals, *place_in_train, channel])
