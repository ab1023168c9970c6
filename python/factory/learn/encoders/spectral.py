"""Encodings of ongoing activity, such as an LFP. None uses the mean, which amplifiers remove.

Stored runs depend on every number here. To change one, add a new kind of network.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from factory.learn.encoders.spikes import Encoder, bin_means
from factory.models.interface import Signal
from factory.signals import welch
from factory.signals.spectra import frame_spectra
from factory.signals.stimuli import Waveform
from factory.support.errors import FactoryError

SEGMENT, _HOP = 300, 150  # samples, as in Skaar et al. (2020); also the classifier's windows
_BANDS, _COMPONENTS = 24, 2


def check_length(signal: Signal) -> None:
    if signal.samples < SEGMENT:
        raise FactoryError(
            f"This network needs {SEGMENT} samples, and {signal.name} has {signal.samples}. "
            "Generate with a longer duration."
        )


def band_edges() -> np.ndarray:
    """The first frequency bin of each band. They widen with the frequency."""
    return np.unique(np.linspace(1, np.sqrt(SEGMENT / 2), _BANDS, endpoint=False) ** 2 // 1).astype(
        int
    )


def log_band_powers(
    signals: np.ndarray, edges: np.ndarray, floor: np.ndarray | float
) -> np.ndarray:
    """(rows, channels × bands). `floor` is the signal's precision."""
    return bin_means(np.log(welch(signals.astype(float), 1000, SEGMENT)[1] + floor**2), edges)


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
    def fit(cls, signal: Signal, stimuli: list[Waveform], batches: Iterable[np.ndarray]) -> Self:
        check_length(signal)
        edges, floor = band_edges(), np.array(signal.scale)
        features = np.concatenate([_features(signals, edges, floor) for signals in batches])
        mean = features.mean(axis=0)
        gain = 0.25 / (np.std(features - mean) or 1)
        return cls(np.array(len(mean)), edges, floor, mean, np.array(gain))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        features = _features(signals, self.edges, self.floor)
        return (self.gain * (features - self.mean)).astype(np.float32)


def _features(signals: np.ndarray, edges: np.ndarray, floor: np.ndarray) -> np.ndarray:
    sources = []
    for row in np.nan_to_num(signals.astype(float)):
        spectra = np.concatenate(list(frame_spectra(row, SEGMENT, None))).transpose(2, 0, 1)
        cross = spectra @ spectra.conj().swapaxes(1, 2) / spectra.shape[2] / SEGMENT
        sources.append(np.linalg.eigvalsh(cross)[:, -_COMPONENTS:].T.clip(0))
    strengths = bin_means(np.log(np.array(sources) + floor**2), edges)
    return np.hstack([log_band_powers(signals, edges, floor), strengths])


@dataclass(frozen=True)
class SpectrumEncoder(Encoder):
    """Skaar et al. (2020): Welch spectra, over the channels' mean total power."""

    @classmethod
    def fit(cls, signal: Signal, stimuli: list[Waveform], batches: Iterable[np.ndarray]) -> Self:
        check_length(signal)
        return cls(np.array(len(signal.channels) * (SEGMENT // 2 + 1)))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        power = welch(signals, 1, SEGMENT)[1]
        total = power.sum(axis=2, keepdims=True).mean(axis=1, keepdims=True)
        return (power / np.where(total == 0, 1, total)).reshape(len(signals), -1)


@dataclass(frozen=True)
class WindowEncoder(Encoder):
    """Skaar (2018): overlapping windows, each without its mean. A row's windows stay together."""

    gain: (
        np.ndarray
    )  # one for all rows, so that the first layer's outputs are not vanishingly small

    @classmethod
    def fit(cls, signal: Signal, stimuli: list[Waveform], batches: Iterable[np.ndarray]) -> Self:
        check_length(signal)
        deviation = np.median(
            np.concatenate([signals.std(axis=2).max(axis=1) for signals in batches])
        )
        windows = (signal.samples - SEGMENT) // _HOP + 1
        size = windows * SEGMENT * len(signal.channels)
        return cls(np.array(size), np.array(1 / (deviation or 1), np.float32))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(signals, SEGMENT, axis=2)[:, :, ::_HOP]
        centred = self.gain * (windows - windows.mean(axis=3, keepdims=True))
        return centred.transpose(0, 2, 3, 1).reshape(len(signals), -1)
