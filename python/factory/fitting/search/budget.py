"""How long a fit may search. Without a limit in seconds, no clock decides anything."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple


class Mark(NamedTuple):
    """Where a stage ends, as a share of each limit. They differ, as a finer step costs more."""

    evaluations: float
    seconds: float


class Budget:
    """The limits of a search. The first to be reached counts."""

    def __init__(
        self,
        evaluations: float = math.inf,
        seconds: float = math.inf,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.most_evaluations, self.most_seconds, self._clock = evaluations, seconds, clock
        self.evaluations, self._origin, self._spent_per_cent = 0, clock(), 0
        self.on_spending: Callable[[int], None] = lambda further_per_cent: None

    @property
    def seconds(self) -> float:
        return self._clock() - self._origin

    def resume(self, evaluations: int, seconds: float) -> None:
        self.evaluations, self._origin = evaluations, self._clock() - seconds

    def spend(self, evaluations: int) -> None:
        self.evaluations += evaluations
        shares = self.evaluations / self.most_evaluations, self.seconds / self.most_seconds
        before, self._spent_per_cent = self._spent_per_cent, int(100 * min(1, max(shares)))
        self.on_spending(self._spent_per_cent - before)

    def left(self, mark: Mark, seconds_each: float) -> float:
        by_count = mark.evaluations * self.most_evaluations - self.evaluations
        by_time = (mark.seconds * self.most_seconds - self.seconds) / max(seconds_each, 1e-9)
        return max(0, min(by_count, by_time))
