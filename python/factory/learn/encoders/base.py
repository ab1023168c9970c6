"""What every encoder offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from factory.models.interface import Signal
from factory.signals.stimuli import Waveform

# Features that are not whitened get this deviation, which keeps a new network's gates linear.
FEATURE_DEVIATION = 0.25


@dataclass(frozen=True)
class Sample:
    """Some training rows that an encoder is fitted to, and what is known of them."""

    signal: Signal
    batches: Iterable[np.ndarray]  # of (rows, channels, samples); they can be read only once
    stimuli: Sequence[Waveform] = ()
    kernels: np.ndarray | None = None  # (sources, channels, lags), if the signal is made with them
    noise: float = 0.0  # the largest deviation of the noise that was added to a row
    scales: np.ndarray | None = None  # of the signal's compression, if it spans decades


@dataclass(frozen=True)
class Encoder(ABC):
    """Every field is an array, which a run stores under the field's name."""

    size: np.ndarray  # how many numbers a row becomes
    needs: ClassVar[str] = "signal"  # the field of a `Sample` without which it is passed over
    needs_feature_noise: ClassVar[bool] = False  # in training, as its rows would be learnt by heart

    @classmethod
    @abstractmethod
    def fit(cls, sample: Sample) -> Self: ...

    @abstractmethod
    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """Encode (rows, channels, samples) as (rows, size) of float32."""

    @property
    def trace_size(self) -> int:
        """How many of a row's numbers describe the whole trace. They come first."""
        return int(self.size)

    @property
    def part_size(self) -> int:
        """How many numbers describe each of a row's spikes or windows, if it has such parts."""
        return 0

    @classmethod
    def array_names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in self.array_names()}
