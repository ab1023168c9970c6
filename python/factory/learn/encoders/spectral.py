"""The encoding of ongoing activity, such as an LFP, without the mean that amplifiers remove."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from factory.learn.encoders.base import FEATURE_DEVIATION, Encoder, Sample
from factory.learn.encoders.binning import bin_means
from factory.models.interface import Signal
from factory.signals import welch
from factory.signals.spectra import frame_spectra
from factory.support.errors import FactoryError

SEGMENT = 300  # samples in each of Welch's segments, as in Skaar et al. (2020)
_BANDS = 24  # few enough that all but the lowest average the noise of several frequencies
_SOURCES = 2  # a network's LFP is the sum of an excitatory and an inhibitory population's
_UNIT_RATE_MS = 1000  # at 1 Hz, a power density is in the signal's units squared, like the floor


def check_length(signal: Signal) -> None:
    if signal.samples < SEGMENT:
        raise FactoryError(
            f"This network needs {SEGMENT} samples, and {signal.name} has {signal.samples}. "
            "Generate longer signals."
        )


def band_edges() -> np.ndarray:
    """Return each band's first bin. They are evenly spaced in the root of the frequency."""
    roots = np.linspace(1, np.sqrt(SEGMENT / 2), _BANDS, endpoint=False)
    return np.unique(np.floor(roots**2)).astype(int)


def log_band_powers(
    signals: np.ndarray, edges: np.ndarray, floor: np.ndarray | float
) -> np.ndarray:
    """Return (rows, channels × bands). `floor` is the signal's precision."""
    _, power = welch(signals.astype(float), _UNIT_RATE_MS, SEGMENT)
    return bin_means(np.log(power + floor**2), edges)


@dataclass(frozen=True)
class ActivityEncoder(Encoder):
    """Each channel's spectrum, and the spectra of the strongest independent sources.

    They are not whitened, as a cell's traces are. That would magnify the spectra's own noise, which
    a network then learns by heart.
    """

    edges: np.ndarray
    floor: np.ndarray
    mean: np.ndarray
    gain: np.ndarray

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        check_length(sample.signal)
        edges, floor = band_edges(), np.array(sample.signal.resolution)
        features = np.concatenate([_features(signals, edges, floor) for signals in sample.batches])
        mean = features.mean(axis=0)
        gain = FEATURE_DEVIATION / (np.std(features - mean) or 1)
        return cls(np.array(len(mean)), edges, floor, mean, np.array(gain))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        features = _features(signals, self.edges, self.floor)
        return (self.gain * (features - self.mean)).astype(np.float32)


def _features(signals: np.ndarray, edges: np.ndarray, floor: np.ndarray) -> np.ndarray:
    sources = np.array([_source_powers(row) for row in np.nan_to_num(signals.astype(float))])
    strengths = bin_means(np.log(sources + floor**2), edges)
    return np.hstack([log_band_powers(signals, edges, floor), strengths])


def _source_powers(row: np.ndarray) -> np.ndarray:
    """Return the cross-spectral matrix's largest eigenvalues, as (sources, frequencies)."""
    spectra = np.concatenate(list(frame_spectra(row, SEGMENT, None))).transpose(2, 0, 1)
    cross = spectra @ spectra.conj().swapaxes(1, 2) / spectra.shape[2] / SEGMENT
    return np.linalg.eigvalsh(cross)[:, -_SOURCES:].T.clip(0)
