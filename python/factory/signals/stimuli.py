"""Injected currents on a time grid."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_ROUNDING = 1e-6  # of a step or a sample


def samples_before(time_ms: float, dt_ms: float) -> int:
    """Count the times 0, dt, 2 dt, ... before `time_ms`, forgiving rounding."""
    return math.ceil(time_ms / dt_ms - _ROUNDING)


def in_steps(time_ms: ArrayLike, dt_ms: float) -> np.ndarray:
    """Return times as multiples of `dt_ms`. Those within rounding of a whole number are whole."""
    steps = np.asarray(time_ms, float) / dt_ms
    whole = np.round(steps)
    return np.where(np.abs(steps - whole) <= _ROUNDING, whole, steps)


@dataclass(frozen=True)
class Waveform:
    """Values that are each held for `dt_ms`, and followed by zero."""

    values: np.ndarray
    dt_ms: float

    @property
    def duration_ms(self) -> float:
        return len(self.values) * self.dt_ms

    def at(self, time_ms: np.ndarray) -> np.ndarray:
        index = (time_ms / self.dt_ms - _ROUNDING).astype(np.int64)
        return np.append(self.values, 0.0)[np.minimum(index, len(self.values))]

    def at_midpoints(self, dt_ms: float, samples: int) -> np.ndarray:
        """Return the value in the middle of each step, which suits a smooth waveform alone."""
        return self.at((np.arange(samples) + 0.5) * dt_ms)

    def at_steps(self, dt_ms: float, samples: int) -> np.ndarray:
        """Return the mean over each step, so that even a pulse within one keeps its charge.

        A step during which the value does not change gets exactly that value.
        """
        values = np.append(self.values, 0.0)
        edges = in_steps(np.arange(samples + 1) * dt_ms, self.dt_ms)
        first = np.minimum(edges, len(self.values)).astype(np.int64)
        last = np.minimum(np.ceil(edges[1:]) - 1, len(self.values)).astype(np.int64)
        changes = np.append(0, np.cumsum(values[1:] != values[:-1]))
        means = values[first[:-1]]
        if (mixed := changes[last] > changes[first[:-1]]).any():
            charge = np.append(0, np.cumsum(values))[first] + (edges - first) * values[first]
            means[mixed] = (np.diff(charge) / np.diff(edges))[mixed]
        return means
