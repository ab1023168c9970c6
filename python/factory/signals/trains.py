"""Spike trains, kept one after another."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

_BLOCK = 2**20


@dataclass(frozen=True)
class Trains:
    """Train i has the steps `steps[starts[i] : starts[i + 1]]`, in rising order.

    A spike in step n lies from n dt to (n + 1) dt.
    """

    starts: np.ndarray  # (trains + 1), int64
    steps: np.ndarray  # int32
    dt_ms: float

    @classmethod
    def of_counts(cls, counts: np.ndarray, steps: np.ndarray, dt_ms: float) -> Self:
        return cls(np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]), steps, dt_ms)

    @classmethod
    def of_arrays(cls, trains: Iterable[np.ndarray], dt_ms: float) -> Self:
        parts = [np.zeros(0, np.int32), *trains]
        counts = np.array([len(part) for part in parts[1:]], int)
        return cls.of_counts(counts, np.concatenate(parts, dtype=np.int32), dt_ms)

    @classmethod
    def of_spikes(cls, train: np.ndarray, step: np.ndarray, count: int, dt_ms: float) -> Self:
        """The spikes must be in the order of time."""
        steps = step[np.argsort(train, kind="stable")].astype(np.int32)
        return cls.of_counts(np.bincount(train, minlength=count), steps, dt_ms)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, train: int) -> np.ndarray:
        return self.steps[self.starts[train] : self.starts[train + 1]]

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    def only(self, chosen: Iterable[int]) -> "Trains":
        return Trains.of_arrays((self[train] for train in chosen), self.dt_ms)

    def sampled(self, dt_ms: float) -> "Trains":
        """Return the trains on another clock, taking each spike to lie mid-step."""
        if dt_ms == self.dt_ms:
            return self
        steps, ratio = np.empty_like(self.steps), self.dt_ms / dt_ms
        for first in range(0, len(steps), _BLOCK):  # to spare the memory of doubles
            steps[first : first + _BLOCK] = (self.steps[first : first + _BLOCK] + 0.5) * ratio
        return Trains(self.starts, steps, dt_ms)
