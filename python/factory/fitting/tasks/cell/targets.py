"""Sweeps as a fit uses them, in either clamp."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from factory.engines.interface import Injection
from factory.models.cell.protocol import injection_of
from factory.recordings import Sweep, repeats


@dataclass(frozen=True, eq=False)
class SweepTarget(ABC):
    sweep: Sweep
    response: np.ndarray
    stimulus: np.ndarray  # cleaned

    @property
    @abstractmethod
    def step(self) -> tuple[float, str]:
        """The number and the units by which a user knows its stimulus."""

    def part(self, kept: slice) -> Self:
        return replace(self, response=self.response[kept], stimulus=self.stimulus[kept])

    @abstractmethod
    def cropped(self) -> Self:
        """Return the sweep without the long rests at its ends, which cost much and say little."""

    @property
    def dt_ms(self) -> float:
        return self.sweep.dt_ms

    @property
    def duration_ms(self) -> float:
        return len(self.response) * self.dt_ms

    @cached_property
    def active(self) -> range:
        """The samples from the stimulus's first change to its last, if it changes."""
        stimulus = self.stimulus
        least = 0.02 * np.ptp(stimulus)
        first = np.flatnonzero(np.abs(stimulus - stimulus[0]) > least)
        last = np.flatnonzero(np.abs(stimulus - stimulus[-1]) > least)
        return range(first[0], last[-1] + 1) if len(first) else range(0)

    @property
    def amplitude(self) -> float:
        """The furthest that the stimulus gets from its first value, with its sign."""
        change = self.stimulus - self.stimulus[0]
        return float(change[np.abs(change).argmax()])

    def mean_response(self, baseline: float, kept: np.ndarray) -> float:
        """Return the mean departure from the baseline in the stimulus's direction, where `kept`.

        It is NaN if the stimulus never changes there.
        """
        change = (self.stimulus - self.stimulus[0])[kept]
        if not np.any(np.abs(change) > abs(self.amplitude) / 2):
            return np.nan
        return float((self.response[kept] - baseline) @ change / np.abs(change).sum())

    def injection(self, dt_ms: float) -> Injection:
        return injection_of(self.stimulus, self.dt_ms, dt_ms)


AnyTarget = TypeVar("AnyTarget", bound=SweepTarget)


def repeats_among(targets: Sequence[AnyTarget]) -> list[list[AnyTarget]]:
    """Return the targets in groups that had one stimulus, in their order."""
    of_sweep = {target.sweep: target for target in targets}
    return [[of_sweep[sweep] for sweep in group] for group in repeats(of_sweep)]
