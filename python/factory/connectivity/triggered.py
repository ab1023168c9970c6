"""Spike-triggered averages (STAs), and the shuffle test on any statistic of them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from factory import _core
from factory.parallel.launch import available_cores
from factory.signals.trains import Trains
from factory.support.progress import progress

SHUFFLES = 100
_BATCH_TRAINS = 16

# From the STAs (trains, 1 + shuffles, window), the real one first, to the statistic of each and
# the sign of each train.
Statistic = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Averager:
    """A window starts at its spike's sample. The averages are from the signal's mean.

    The signal is rounded to 14 bits over its range, as by a digitiser.
    """

    def __init__(self, signal: np.ndarray, window: int, seed: int = 0) -> None:
        self._step = float(np.ptp(signal)) / (_core.LEVELS - 1) or 1.0
        self._padded = np.zeros(len(signal) + _core.OVERREAD, np.uint16)
        self._padded[: len(signal)] = np.rint((signal - signal.min()) / self._step)
        self._mean = float(self._padded.sum(dtype=np.int64) / len(signal))
        self._window, self._seed = window, seed

    def averages(self, trains: Trains) -> np.ndarray:
        """Return the STAs as (trains, window)."""
        return self._run(trains, 0, len(trains), 0)[:, 0]

    def shuffle_test(self, trains: Trains, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
        """Return each train's sign, and the share of shuffles (at least one) that do as well."""

        def test(span: tuple[int, int]) -> np.ndarray:
            values, signs = statistic(self._run(trains, *span, SHUFFLES))
            return np.column_stack([signs, np.sum(~(values[:, 1:] < values[:, :1]), axis=1)])

        parts, spans = [], pairwise([*range(0, len(trains), _BATCH_TRAINS), len(trains)])
        pool = ThreadPoolExecutor(available_cores())
        try:
            with progress("Shuffle tests", len(trains)) as advance:
                for part in pool.map(test, spans):
                    parts.append(part)
                    advance(len(part))
        finally:
            pool.shutdown(cancel_futures=True)
        signs, as_good = np.concatenate(parts).T
        return signs, np.maximum(as_good, 1).astype(float) / SHUFFLES

    def _run(self, trains: Trains, first: int, stop: int, shuffles: int) -> np.ndarray:
        starts = trains.starts[first : stop + 1]
        found = _core.triggered_averages(
            self._padded, starts, trains.steps, self._window, shuffles, self._seed
        )
        return (found - self._mean) * self._step
