"""How unlike the training data a trace is.

A model's traces fill a thin sheet in the space of all traces: before the first spike, say, they
vary in only a few ways. A trace is scored by how far it lies off that sheet, in many directions at
once. This looks at the trace itself, because a network learns to ignore just what is unusual.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factory.learn.encoders.binning import bin_edges, bin_means
from factory.learn.encoders.spectral import SEGMENT, band_edges, log_band_powers
from factory.learn.encoders.whitening import fit_whitening, whiten
from factory.learn.run import NOVELTY_FILE, read_arrays
from factory.models.interface import Signal
from factory.support.arrays import save_named_arrays

_BINS_PER_CHANNEL, _MOST_BINS = 256, 1024  # twice as fine as the default network's view
_LOG_POWER_FLOOR = 1e-3  # far below the noise of any estimate of a band's power


@dataclass(frozen=True)
class Novelty:
    signal: Signal
    edges: np.ndarray  # the first sample of each time bin; for ongoing activity, of each band
    whitening: np.ndarray

    @classmethod
    def fit(cls, signal: Signal, batches: Iterable[np.ndarray]) -> "Novelty":
        spectral = _is_spectral(signal)
        edges = band_edges() if spectral else bin_edges(signal, _BINS_PER_CHANNEL, _MOST_BINS)
        features = np.concatenate([_features(signal, signals, edges) for signals in batches])
        # Nothing finer than the stored precision counts as a difference.
        return cls(
            signal,
            edges,
            fit_whitening(features, _LOG_POWER_FLOOR if spectral else signal.resolution),
        )

    @classmethod
    def read(cls, signal: Signal, folder: Path) -> "Novelty":
        return cls(signal, **read_arrays(folder / NOVELTY_FILE, ["edges", "whitening"]))

    def save(self, folder: Path) -> None:
        save_named_arrays(folder / NOVELTY_FILE, {"edges": self.edges, "whitening": self.whitening})

    def score(self, signals: np.ndarray) -> np.ndarray:
        distances = whiten(_features(self.signal, signals, self.edges), self.whitening)
        # Under the logarithm, one rare spike weighs less than a small misfit everywhere.
        return np.log1p(distances**2).mean(axis=1)


def _is_spectral(signal: Signal) -> bool:
    return signal.kind == "ongoing" and signal.samples >= SEGMENT


def _features(signal: Signal, signals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    if _is_spectral(signal):
        return log_band_powers(signals, edges, signal.resolution)
    return bin_means(signals, edges)
