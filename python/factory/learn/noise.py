"""What an amplifier and a living cell add to a simulated trace."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from factory.learn.examples import Batch
from factory.models.interface import Signal

_SLOW_MS = 30.0  # about a membrane's time constant, which filters the cell's own noise
_BANK_VALUES = 2**21  # 8 MB, in which two traces hardly ever start at the same place


class RecordingNoise:
    """Each trace gets noise with a deviation drawn from 0 to `noise`, and a constant offset.

    The noise is half white and half slow, by variance. The offset is normal, with deviation
    `offset`, and separate for each channel.
    """

    def __init__(self, signal: Signal, noise: float, offset: float) -> None:
        self._noise, self._offset = noise, offset
        self.is_on = bool(noise or offset)
        if noise:
            # Drawing fresh numbers would cost more than reading the trace: take windows of a bank.
            white, slow = np.random.default_rng(0).normal(size=(2, _BANK_VALUES + signal.samples))
            slow = lfilter([1], [1, -np.exp(-signal.dt_ms / _SLOW_MS)], slow)
            bank = ((white + slow / slow.std()) / np.sqrt(2)).astype(np.float32)
            self._windows = np.lib.stride_tricks.sliding_window_view(bank, signal.samples)

    def over(self, batches: Iterable[Batch], seed: int) -> Iterator[Batch]:
        for batch in batches:
            yield replace(batch, signals=self.add(batch.signals, [seed, int(batch.rows[0])]))

    def add(self, signals: np.ndarray, seed: list[int]) -> np.ndarray:
        if not self.is_on:
            return signals
        random, traces = np.random.default_rng(seed), signals.shape[:2]
        noisy = signals + random.normal(0, self._offset, (*traces, 1)).astype(np.float32)
        if self._noise:
            noise = self._windows[random.integers(len(self._windows), size=traces)]
            noise *= random.uniform(-self._noise, self._noise, (len(signals), 1, 1)).astype(
                np.float32
            )
            noisy += noise
        return noisy
