"""The encoding of a signal that is a sum of a few sources, each through a known kernel.

An LFP is such a sum of the populations' spike counts. Its channels are nearly alike, and what tells
the populations apart is a small part of them. Undoing the kernels lays that part bare.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from factory.learn.encoders.base import FEATURE_DEVIATION, Encoder, Sample
from factory.learn.encoders.spectral import SEGMENT, check_length
from factory.models.interface import Signal

_TAPS = 8  # with six contacts, longer filters undo the kernels no better
FRAME = SEGMENT - _TAPS + 1  # what the filters leave of a segment
_HOP = SEGMENT // 6
# The first source's spectrum has the peaks. What the others add to it varies slowly with frequency.
_FINE_BANDS, _COARSE_BANDS, _COUPLING_BANDS = 32, 8, 4
_BAND_GROWTH = 1.3  # the edges of the bands go with this power of their number
# Bands that overlap follow a peak smoothly as it moves. Each is a bell of this width, in bands.
_SMOOTH_BANDS, _SMOOTH_GROWTH, _BELL_WIDTH = (8, 20), 1 / 0.6, 0.7
_CORRELATION_LAGS = 12
_THIRD_MOMENT_LAGS = 0, 1, 2, 3, 4, 6  # each pair of them gives one, which shows a burst's shape
_QUANTILES = 0.01, 0.1, 0.5, 0.9  # a rate cannot fall below 0, so these hint at the lost mean
_SMALL = 0.05  # is added under the logarithm of a ratio that is usually near 1
_LEAST_DEVIATION = 1e-3  # of a feature that all training rows share


@dataclass(frozen=True)
class Unmixing:
    filters: np.ndarray  # (taps, channels, sources)
    floor: np.ndarray  # the variance that the signal's noise leaves in a source

    @classmethod
    def fit(
        cls, signal: Signal, kernels: np.ndarray | None, signals: np.ndarray, noise: float
    ) -> "Unmixing":
        """Find Wiener's filters, for white sources as strong as those of the median row.

        `kernels` is (sources, channels, lags). Without them, each channel is a source. Each row
        has noise with a deviation from 0 to `noise`.
        """
        if kernels is None or not kernels.any():
            kernels = np.eye(len(signal.channels))[:, :, None]
        sources, channels, _ = kernels.shape
        # Finer detail than the tolerance would not survive a file's rounding.
        noise_variance = max(signal.tolerance, signal.resolution) ** 2 + noise**2 / 3
        variance = np.median(signals.var(axis=2, dtype=float).sum(axis=1))
        ridge = noise_variance * np.sum(kernels**2) / max(variance, noise_variance)
        delayed = [np.pad(kernels, ((0, 0), (0, 0), (k, _TAPS - 1 - k))) for k in range(_TAPS)]
        mixing = np.array(delayed).swapaxes(1, 2).reshape(_TAPS * channels, -1)
        left, sizes, right = np.linalg.svd(mixing, full_matrices=False)
        inverse = (left * sizes / (sizes**2 + ridge)) @ right
        # The sources come out best at one lag, as the kernels take time to rise.
        lag = np.sum(mixing * inverse, axis=0).reshape(sources, -1).sum(axis=0).argmax()
        filters = inverse.reshape(_TAPS, channels, sources, -1)[::-1, :, :, lag]
        return cls(filters, np.array(noise_variance * np.sum(filters**2) / sources))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """Turn (rows, channels, samples) into (rows, sources, a few samples fewer)."""
        values = np.nan_to_num(signals.astype(float), posinf=0, neginf=0)
        samples = signals.shape[2] - _TAPS + 1
        return np.sum([f.T @ values[:, :, k : k + samples] for k, f in enumerate(self.filters)], 0)


def frames_of(sources: np.ndarray, samples: int = FRAME) -> np.ndarray:
    """Cut the sources into (rows, frames, sources, samples)."""
    return sliding_window_view(sources, samples, axis=2)[:, :, ::_HOP].swapaxes(1, 2)


def cross_spectra(frames: np.ndarray, taper: float) -> np.ndarray:
    """Return each source's power and its product with the first: (rows, 2, sources, bins).

    They are means over the frames, of which the share `taper` is faded in and out.
    """
    window = scipy.signal.windows.tukey(frames.shape[3], taper)
    centred = frames - frames.mean(axis=3, keepdims=True)
    spectra = scipy.fft.rfft(centred * (window / np.linalg.norm(window)))[..., 1:]
    others = spectra, spectra[:, :, :1]
    return np.stack([np.mean(spectra * other.conj(), axis=1) for other in others], axis=1)


def spectral_features(spectra: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Turn the result of `cross_spectra` into (rows, features)."""

    def in_bands(count: int) -> tuple[np.ndarray, np.ndarray]:
        bins = spectra.shape[3]
        edges = np.rint(bins * (np.arange(count) / count) ** _BAND_GROWTH).astype(int)
        means = np.add.reduceat(spectra, edges, axis=3) / np.diff(edges, append=bins)
        return means[:, 0].real + floor, means[:, 1, 1:]

    smooth = [spectra[:, 0, :1].real @ _bells(spectra.shape[3], n) + floor for n in _SMOOTH_BANDS]
    first = np.log(np.concatenate([in_bands(_FINE_BANDS)[0][:, :1], *smooth], axis=2))
    power, shared = in_bands(_COARSE_BANDS)
    # What the populations do not share is the noise of their own neurons' spikes.
    own = np.log(np.maximum(power[:, 1:] - np.abs(shared) ** 2 / power[:, :1], floor))
    power, shared = in_bands(_COUPLING_BANDS)
    gain = np.log(np.abs(shared) / power[:, :1] + _SMALL)
    # The sizes span decades, and would hide the shapes if every feature had them.
    level = (own if own.size else first).mean(axis=(1, 2), keepdims=True)
    parts = level, first - level, own - level, gain, np.angle(shared)
    return np.hstack([part.reshape(len(spectra), -1) for part in parts])


@cache
def _bells(bins: int, bands: int) -> np.ndarray:
    """Return the bands' weights as (bins, bands + 1). Each band's sum to 1."""
    places = bands * (np.arange(1, bins + 1) / bins) ** (1 / _SMOOTH_GROWTH)
    weights = np.exp(-0.5 * ((places[:, None] - np.arange(bands + 1)) / _BELL_WIDTH) ** 2)
    return weights / weights.sum(axis=0)


def shape_features(sources: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the sources' moments and quantiles, most of which no spectrum shows."""

    def standard(values: np.ndarray) -> np.ndarray:
        return values / np.sqrt(np.mean(values**2, axis=2, keepdims=True) + floor)

    centred = sources - sources.mean(axis=2, keepdims=True)
    first = standard(centred[:, :1])
    slopes = np.mean(centred[:, 1:] * first, axis=2, keepdims=True)
    squares = np.concatenate([first, standard(centred[:, 1:] - slopes * first)], axis=1) ** 2
    # The noise of spikes grows with the rate, by as much as one spike weighs.
    skews = np.arcsinh(np.mean(first * squares, axis=2))
    tails = np.log(np.mean(squares**2, axis=2) + _SMALL)
    quantiles = np.quantile(first[:, 0], _QUANTILES, axis=1).T
    return np.hstack([skews, tails, quantiles, _lagged_moments(first[:, 0])])


def _lagged_moments(values: np.ndarray) -> np.ndarray:
    later = sliding_window_view(values, values.shape[1] - _CORRELATION_LAGS, axis=1)
    products = later[:, :1] * later
    pairs = list(combinations_with_replacement(_THIRD_MOMENT_LAGS, 2))[1:]  # the first is the skew
    thirds = np.array([np.mean(products[:, i] * later[:, j], axis=1) for i, j in pairs]).T
    return np.hstack([products[:, 1:].mean(axis=2), np.arcsinh(thirds)])


@dataclass(frozen=True)
class SourceEncoder(Encoder):
    """The sources' spectra and distributions over a whole row. No channel's mean is used."""

    filters: np.ndarray
    floor: np.ndarray
    mean: np.ndarray
    gain: np.ndarray
    needs = "kernels"
    taper: ClassVar[float] = 0.5

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        check_length(sample.signal)
        unmixing, parts, noise = None, [], 0.0 if sample.kernels is None else sample.noise
        for signals in sample.batches:
            unmixing = unmixing or Unmixing.fit(sample.signal, sample.kernels, signals, noise)
            parts.append(cls._features(unmixing, signals))
        assert unmixing
        features = np.concatenate(parts)
        mean, deviation = features.mean(axis=(0, 1)), features.std(axis=(0, 1))
        gain = FEATURE_DEVIATION / np.maximum(deviation, _LEAST_DEVIATION)
        return cls(np.array(features[0].size), unmixing.filters, unmixing.floor, mean, gain)

    @property
    def part_size(self) -> int:
        return len(self.mean)

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        features = self._features(Unmixing(self.filters, self.floor), signals)
        return (self.gain * (features - self.mean)).reshape(len(signals), -1).astype(np.float32)

    @classmethod
    def _features(cls, unmixing: Unmixing, signals: np.ndarray) -> np.ndarray:
        """Return (rows, stretches, features). It goes row by row, as the frames overlap much."""
        found = []
        for row in signals:
            sources, frames = cls._stretches(unmixing(row[None]))
            spectral = spectral_features(cross_spectra(frames, cls.taper), unmixing.floor)
            found.append(np.hstack([spectral, shape_features(sources, unmixing.floor)]))
        return np.array(found)

    @staticmethod
    def _stretches(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each stretch of one row that is described by itself, and its frames."""
        return sources, frames_of(sources)


@dataclass(frozen=True)
class SourceWindowEncoder(SourceEncoder):
    """The sources' features in each window of 300 samples, from nothing outside it."""

    taper: ClassVar[float] = 0.1  # no other frame makes up for what is faded out

    @staticmethod
    def _stretches(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        windows = frames_of(sources)[0]
        return windows, windows[:, None]
