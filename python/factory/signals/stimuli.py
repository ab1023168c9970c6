"""Injected currents on a time grid."""

import math
from dataclasses import dataclass

import numpy as np


def samples_before(time_ms: float, dt_ms: float) -> int:
    """How many of the times 0, dt, 2 dt, ... lie before `time_ms`, forgiving rounding."""
    return math.ceil(time_ms / dt_ms - 1e-6)


@dataclass(frozen=True)
class Waveform:
    """Values that are each held for `dt_ms`, and followed by zero."""

    values: np.ndarray
    dt_ms: float

    @property
    def duration_ms(self) -> float:
        return len(self.values) * self.dt_ms

    def at(self, time_ms: np.ndarray) -> np.ndarray:
        index = (time_ms / self.dt_ms - 1e-6).astype(np.int64)
        return np.append(self.values, 0.0)[np.minimum(index, len(self.values))]

    def at_steps(self, dt_ms: float, samples: int) -> np.ndarray:
        """The value in the middle of each step."""
        return self.at((np.arange(samples) + 0.5) * dt_ms)
