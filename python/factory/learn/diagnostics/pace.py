"""Whether ongoing activity runs faster or slower than that of any circuit in the training.

A circuit with another delay has its rhythms elsewhere. Spectra vary so much with the parameters
that a general measure of novelty misses this. But the training rows themselves show what to look
for: played at another speed, each is the activity of a circuit with all its times changed.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factory.learn.encoders.sources import (
    FRAME,
    Unmixing,
    cross_spectra,
    frames_of,
    spectral_features,
)
from factory.learn.run import PACE_FILE, read_arrays
from factory.support.arrays import save_named_arrays

# Above this bin, the sampling shapes a spectrum, and would give away that a row was played slower.
_BINS = 95
_NAMES = "filters", "floor", "scales", "first", "second", "logits"  # of the stored arrays
_TAPER = 0.5
_MOST_DEVIATIONS = 3  # a feature counts for no more, or an odd row would be a confident alarm


def pace_features(unmixing: Unmixing, row: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """Return (speeds, features) for one row's sources, played at each of these speeds."""
    sources, spectra = unmixing(row[None]), []
    for speed in speeds:
        # A longer frame has its bins at lower frequencies, so nothing need be resampled.
        frames = frames_of(sources, round(FRAME * speed))
        spectra.append(speed * cross_spectra(frames, _TAPER)[..., :_BINS])
    return spectral_features(np.concatenate(spectra), unmixing.floor)


def standardised(features: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return np.tanh((features - scales[0]) / (_MOST_DEVIATIONS * scales[1]))


@dataclass(frozen=True)
class Pace:
    """A small classifier of rows as ordinary, faster or slower."""

    unmixing: Unmixing
    scales: np.ndarray  # (2, features): their means and deviations
    layers: list[np.ndarray]  # each one's weights, with its biases as the last line

    @classmethod
    def read(cls, folder: Path) -> "Pace":
        filters, floor, scales, *layers = read_arrays(folder / PACE_FILE, _NAMES).values()
        return cls(Unmixing(filters, floor), scales, layers)

    def save(self, folder: Path) -> None:
        arrays = self.unmixing.filters, self.unmixing.floor, self.scales, *self.layers
        save_named_arrays(folder / PACE_FILE, dict(zip(_NAMES, arrays, strict=True)))

    def score(self, signals: np.ndarray) -> np.ndarray:
        """Return for each row the log odds of the likelier change against none."""
        features = np.vstack([pace_features(self.unmixing, row, np.ones(1)) for row in signals])
        x = standardised(features, self.scales)
        for layer in self.layers:
            logits = x @ layer[:-1] + layer[-1]
            x = np.maximum(logits, 0)
        return logits[:, 1:].max(axis=1) - logits[:, 0]
