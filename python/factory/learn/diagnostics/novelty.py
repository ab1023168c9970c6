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
from factory.learn.encoders.compression import as_compressed, compress
from factory.learn.encoders.spectral import SEGMENT, band_edges, log_band_powers
from factory.learn.encoders.whitening import fit_whitening, whiten
from factory.learn.run import NOVELTY_FILE, holds_arrays, read_arrays
from factory.models.interface import Signal
from factory.support.arrays import save_named_arrays

_BINS_PER_CHANNEL, _MOST_BINS = 256, 1024  # twice as fine as the default network's view
_LOG_POWER_FLOOR = 1e-3  # far below the noise of any estimate of a band's power
_ARRAYS = "edges", "whitening", "scales"  # the last is stored only if there are any


@dataclass(frozen=True)
class Novelty:
    signal: Signal
    edges: np.ndarray  # the first sample of each time bin; for ongoing activity, of each band
    whitening: np.ndarray
    scales: np.ndarray | None = None  # of its compression, for a signal that spans decades

    @classmethod
    def fit(
        cls, signal: Signal, batches: Iterable[np.ndarray], scales: np.ndarray | None = None
    ) -> "Novelty":
        spectral = _is_spectral(signal)
        edges = band_edges() if spectral else bin_edges(signal, _BINS_PER_CHANNEL, _MOST_BINS)
        features = np.concatenate([_features(signal, batch, edges, scales) for batch in batches])
        # Nothing finer than the stored precision counts as a difference.
        resolution = (signal if scales is None else as_compressed(signal)).resolution
        whitening = fit_whitening(features, _LOG_POWER_FLOOR if spectral else resolution)
        return cls(signal, edges, whitening, scales)

    @classmethod
    def read(cls, signal: Signal, folder: Path) -> "Novelty":
        path = folder / NOVELTY_FILE
        names = _ARRAYS if holds_arrays(path, _ARRAYS) else _ARRAYS[:-1]
        return cls(signal, **read_arrays(path, names))

    def save(self, folder: Path) -> None:
        arrays = {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        save_named_arrays(folder / NOVELTY_FILE, arrays)

    def score(self, signals: np.ndarray) -> np.ndarray:
        distances = whiten(_features(self.signal, signals, self.edges, self.scales), self.whitening)
        # Under the logarithm, one rare spike weighs less than a small misfit everywhere.
        return np.log1p(distances**2).mean(axis=1)


def _is_spectral(signal: Signal) -> bool:
    return signal.kind == "ongoing" and signal.samples >= SEGMENT


def _features(
    signal: Signal, signals: np.ndarray, edges: np.ndarray, scales: np.ndarray | None
) -> np.ndarray:
    if _is_spectral(signal):
        return log_band_powers(signals, edges, signal.resolution)
    return bin_means(signals if scales is None else compress(signals, scales), edges)
