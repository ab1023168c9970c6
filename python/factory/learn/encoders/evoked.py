"""The encoding of a noisy response to repeated stimuli, such as a column's surface potential."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from factory.learn.encoders.base import FEATURE_DEVIATION, Encoder, Sample
from factory.learn.encoders.binning import bin_means

# From each onset. The first window is the baseline, whose mean is removed as amplifiers do.
_WAVE_EDGES_MS = [-60, 0, 6, 9, 12, 15, 18, 22, 26, 32, 40, 50, 60, 75, 90]
_POWER_EDGES_MS = [-60, 0, 20, 50, 90]
_BANDS_HZ = [40, 95, 220, 500, 1200]  # evenly spaced in the logarithm, from gamma to spikes
_BAND_DEVIATION = 0.25  # of each band's Gaussian filter, as a share of its centre
_LEAST_POWER = 1e-30  # keeps the logarithm of a silent channel finite


@dataclass(frozen=True)
class EvokedEncoder(Encoder):
    """The mean response, and the power in a few bands before, during and after the stimulus."""

    dt_ms: np.ndarray
    onsets: np.ndarray  # samples
    mean: np.ndarray
    gain: np.ndarray
    needs_feature_noise = True  # it has few rows and many noisy features

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        signal = sample.signal
        onsets = np.rint((np.array(signal.onsets_ms) - signal.t0_ms) / signal.dt_ms).astype(int)
        features = np.concatenate(
            [_features(rows, signal.dt_ms, onsets) for rows in sample.batches]
        )
        gain = FEATURE_DEVIATION / np.where(features.std(axis=0) > 0, features.std(axis=0), np.inf)
        return cls(np.array(len(gain)), np.array(signal.dt_ms), onsets, features.mean(axis=0), gain)

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        features = _features(signals, float(self.dt_ms), self.onsets)
        return (self.gain * (features - self.mean)).astype(np.float32)


def _features(signals: np.ndarray, dt_ms: float, onsets: np.ndarray) -> np.ndarray:
    def by_window(values: np.ndarray, edges_ms: list[int]) -> np.ndarray:
        edges = np.rint(np.array(edges_ms) / dt_ms).astype(int)
        places = np.clip(onsets[:, None] + np.arange(edges[0], edges[-1]), 0, signals.shape[2] - 1)
        means = bin_means(values[:, :, places].mean(axis=2), edges[:-1] - edges[0])
        return means.reshape(*signals.shape[:2], -1)

    wave = by_window(signals.astype(float), _WAVE_EDGES_MS)
    parts = [wave[:, :, 1:] - wave[:, :, :1]]
    spectra, samples = scipy.fft.dct(signals.astype(float)), signals.shape[2]
    nyquist_hz = 1000 / (2 * dt_ms)
    frequencies_hz = nyquist_hz * np.arange(samples) / samples
    for centre_hz in _BANDS_HZ:
        distance = (frequencies_hz / centre_hz - 1) / _BAND_DEVIATION
        band = scipy.fft.idct(spectra * np.exp(-(distance**2) / 2))
        parts.append(np.log(by_window(band**2, _POWER_EDGES_MS) + _LEAST_POWER))
    return np.concatenate(parts, axis=2).reshape(len(signals), -1)
