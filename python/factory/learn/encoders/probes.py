"""The encoding of a cell that is recorded at several sites, for cells of many shapes.

The difference between two sites is a product: of a density, a driving force, and a factor of the
cell's shape. Whitening takes out one shape's factor, but not many shapes'. In logarithms the
product is a sum, and the passive response to the stimulus's edges tells the shape's term.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from factory.learn.encoders.base import Sample
from factory.learn.encoders.binning import bin_means
from factory.learn.encoders.spikes import JointSpikeEncoder, trace_edges
from factory.learn.encoders.whitening import fit_whitening, whiten
from factory.models.interface import Signal
from factory.signals.stimuli import Waveform

_MOST_SLOTS = 4  # spikes take most of a network's time, and eight gave no smaller errors
_BIN_STRIDE = 2  # the logarithms of the bins between add nothing
_RESPONSE_MS, _RESPONSE_POINTS = 4.0, 11  # while the soma and the neurites near it charge
_LEAST_CURRENT = 1e-3  # of the stimulus's peak; with less it counts as off
# The inverse sinh stands for a logarithm, since these may have either sign. It is linear below:
_LINEAR_DIFFERENCE_MV, _LINEAR_DRIVE_MV = 0.1, 0.3
_LEVEL_FLOOR, _RESPONSE_FLOOR = 0.3, 0.03  # of the whitening, in natural logarithms


@dataclass(frozen=True)
class ProbeEncoder(JointSpikeEncoder):
    """Logarithms of the levels and of the passive responses, ahead of what its parent gives."""

    # The lowest voltage at which a row ends. That is the potassium reversal potential, if the
    # prior has cells that potassium rules.
    reversal_mv: np.ndarray
    level_whitening: np.ndarray
    response_samples: np.ndarray  # (stimuli, 3, points): from the start, the onset and the end
    response_whitening: np.ndarray

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        edges, samples = (
            trace_edges(sample.signal),
            _response_samples(sample.signal, sample.stimuli),
        )
        levels, responses, ends_mv = [], [], []

        def noted() -> Iterator[np.ndarray]:
            """The batches can be read only once, and are too large to keep."""
            for signals in sample.batches:
                levels.append(_levels(signals, edges, len(samples)))
                responses.append(_log_responses(signals, samples))
                ends_mv.append(signals[:, :, -1].min())
                yield signals

        parent = JointSpikeEncoder.fit(replace(sample, batches=noted()))
        slots, reversal_mv = np.minimum(parent.slots, _MOST_SLOTS), np.array(min(ends_mv))
        logs = _log_levels(np.concatenate(levels), reversal_mv), np.concatenate(responses)
        trace_size = parent.trace_size + sum(part.shape[1] for part in logs)
        size = trace_size + len(parent.current) * slots * parent.part_size
        return cls(
            **parent.arrays() | {"size": np.array(size), "slots": np.array(slots)},
            reversal_mv=reversal_mv,
            level_whitening=fit_whitening(logs[0], _LEVEL_FLOOR),
            response_samples=samples,
            response_whitening=fit_whitening(logs[1], _RESPONSE_FLOOR),
        )

    @property
    def trace_size(self) -> int:
        return super().trace_size + self.level_whitening.shape[1] + self.response_whitening.shape[1]

    def _whitened_trace(self, signals: np.ndarray) -> np.ndarray:
        levels = _levels(signals, self.edges, len(self.response_samples))
        return np.hstack(
            [
                whiten(_log_levels(levels, self.reversal_mv), self.level_whitening),
                whiten(_log_responses(signals, self.response_samples), self.response_whitening),
                super()._whitened_trace(signals),
            ]
        )


def _response_samples(signal: Signal, stimuli: Sequence[Waveform]) -> np.ndarray:
    """Return each edge's own sample, and some after it at growing distances."""
    lags = np.geomspace(1, max(_RESPONSE_MS / signal.dt_ms, 1), _RESPONSE_POINTS)
    edges = np.zeros((max(len(stimuli), 1), 3), np.int64)
    for own, stimulus in zip(edges, stimuli, strict=False):
        strength = np.abs(stimulus.at(signal.time_ms + stimulus.dt_ms / 2))
        own[1:] = np.flatnonzero(strength >= _LEAST_CURRENT * strength.max())[[0, -1]]
    offsets = np.unique(np.round([0, *lags])).astype(np.int64)
    return np.minimum(edges[:, :, None] + offsets, signal.samples - 1)


def _levels(signals: np.ndarray, edges: np.ndarray, stimuli: int) -> np.ndarray:
    """Return the bins' means in mV, as (rows, stimuli, sites, bins)."""
    means = bin_means(signals, edges).reshape(len(signals), stimuli, -1, len(edges))
    return means[..., ::_BIN_STRIDE]


def _log_levels(levels: np.ndarray, reversal_mv: np.ndarray) -> np.ndarray:
    """Take logarithms of each site's difference from the first, and of each driving force."""
    differences = (levels[:, :, 1:] - levels[:, :, :1]) / _LINEAR_DIFFERENCE_MV
    drives = (levels - reversal_mv) / _LINEAR_DRIVE_MV
    return np.arcsinh(np.concatenate([differences, drives], axis=2)).reshape(len(levels), -1)


def _log_responses(signals: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Take logarithms of the changes since each edge: of the first site and the differences."""
    runs = np.split(signals, len(samples), axis=1)
    voltages = np.stack([run[:, :, own] for run, own in zip(runs, samples, strict=True)], axis=1)
    voltages[:, :, 1:] -= voltages[:, :, :1]
    changes = voltages[..., 1:] - voltages[..., :1]
    return np.arcsinh(changes / _LINEAR_DIFFERENCE_MV).reshape(len(signals), -1)
