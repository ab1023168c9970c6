"""What an amplifier and a living cell add to a simulated trace."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.signal import lfilter

from factory import _core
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
        self._bank = np.zeros(signal.samples, np.float32)
        if noise:
            # Drawing fresh numbers would cost more than reading the trace: take windows of a bank.
            white, slow = np.random.default_rng(0).normal(size=(2, _BANK_VALUES + signal.samples))
            slow = lfilter([1], [1, -np.exp(-signal.dt_ms / _SLOW_MS)], slow)
            self._bank = ((white + slow / slow.std()) / np.sqrt(2)).astype(np.float32)

    def over(self, batches: Iterable[Batch], seed: int) -> Iterator[Batch]:
        for batch in batches:
            self.add_to(batch.signals, [seed, int(batch.rows[0])])
            yield batch

    def add_to(self, signals: np.ndarray, seed: list[int]) -> None:
        """In place, to float32 (rows, channels, samples)."""
        if not self.is_on:
            return
        random, (rows, channels, samples) = np.random.default_rng(seed), signals.shape
        offsets = random.normal(0, self._offset, (rows, channels))
        starts = random.integers(len(self._bank) - samples + 1, size=(rows, channels))
        gains = np.repeat(random.uniform(-self._noise, self._noise, rows), channels)
        _core.add_noise(signals, offsets, gains, self._bank, starts)
