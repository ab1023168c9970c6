"""What every encoder offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from factory.models.interface import Signal
from factory.signals.stimuli import Waveform

# Features that are not whitened get this deviation, which keeps a new network's gates linear.
FEATURE_DEVIATION = 0.25


@dataclass(frozen=True)
class Encoder(ABC):
    """Every field is an array, which a run stores under the field's name."""

    size: np.ndarray  # how many numbers a row becomes

    @classmethod
    @abstractmethod
    def fit(cls, signal: Signal, stimuli: list[Waveform], batches: Iterable[np.ndarray]) -> Self:
        """From some training rows, in batches of (rows, channels, samples)."""

    @abstractmethod
    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """From (rows, channels, samples) to (rows, size) of float32."""

    @classmethod
    def array_names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in self.array_names()}
