"""What an amplifier and a living cell add to a simulated trace."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.signal import bessel, lfilter, sosfilt

from factory import _core
from factory.learn.examples import Batch
from factory.learn.settings import Settings
from factory.models.interface import Signal
from factory.signals.noise import SLOW_NOISE_MS
from factory.signals.stimuli import Waveform
from factory.support.errors import FactoryError

_BANK_VALUES = 2**21  # 8 MB, in which two traces hardly ever start at the same place
# What `for_recordings` adds. Stored runs were calibrated with these, so they must not change.
_BRIDGE_MOHM = 2.0  # the deviation of what a balanced bridge leaves
_CUTOFFS_KHZ = np.geomspace(3, 30, 8)  # of the amplifier's four-pole Bessel filter
_DRIFT_SHARE = 0.5  # of the offset's deviation, from one end of a trace to the other


class RecordingNoise:
    """Each trace gets noise with a deviation drawn from 0 to `noise`, and a constant offset.

    The noise is half white and half slow, by variance. The offset is normal, with deviation
    `offset`, and separate for each channel.
    """

    def __init__(self, signal: Signal, settings: Settings, stimuli: list[Waveform]) -> None:
        self._noise, self._offset = settings.noise, settings.offset
        self._rig = _Rig(signal, stimuli, settings.offset) if settings.for_recordings else None
        self.is_on = bool(self._noise or self._offset or self._rig)
        self._bank = np.zeros(signal.samples, np.float32)
        if self._noise:
            # Drawing fresh numbers would cost more than reading the trace: take windows of a bank.
            white, slow = np.random.default_rng(0).normal(size=(2, _BANK_VALUES + signal.samples))
            slow = lfilter([1], [1, -np.exp(-signal.dt_ms / SLOW_NOISE_MS)], slow)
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
        if self._rig:
            self._rig.distort(signals, random)
        _core.add_noise(signals, offsets, gains, self._bank, starts)


class _Rig:
    """A bridge error, the amplifier's filter and a drift, drawn anew for each row."""

    def __init__(self, signal: Signal, stimuli: list[Waveform], offset_mv: float) -> None:
        if signal.kind != "spiking":
            raise FactoryError(
                f"`for_recordings=True` is for a membrane potential, and not for {signal.name}. "
                "Give `noise=` and `offset=` in its units."
            )
        channels = len(signal.channels)
        self._current_na = np.zeros((channels, signal.samples), np.float32)
        for number, stimulus in enumerate(stimuli):  # the first site of each is the pipette's
            current_na = stimulus.at(signal.time_ms + stimulus.dt_ms / 2)
            self._current_na[number * channels // len(stimuli)] = current_na
        drift_mv = _DRIFT_SHARE * offset_mv * np.linspace(-0.5, 0.5, signal.samples)
        self._drift_mv = drift_mv.astype(np.float32)
        rate_khz = 1 / signal.dt_ms
        # A cut-off near the sampling rate leaves no mark on the samples.
        self._filters = [
            bessel(4, cutoff_khz, norm="mag", output="sos", fs=rate_khz).astype(np.float32)
            for cutoff_khz in _CUTOFFS_KHZ[0.4 * rate_khz > _CUTOFFS_KHZ]
        ]

    def distort(self, voltage_mv: np.ndarray, random: np.random.Generator) -> None:
        rows, channels, _ = voltage_mv.shape
        bridge_mohm = _BRIDGE_MOHM * random.standard_normal((rows, 1, 1), np.float32)
        voltage_mv += bridge_mohm * self._current_na
        chosen = random.integers(len(_CUTOFFS_KHZ), size=rows)
        for number, sections in enumerate(self._filters):
            if len(own := voltage_mv[chosen == number]):
                first_mv = own[:, :, :1]  # which the filter has settled at
                voltage_mv[chosen == number] = first_mv + sosfilt(sections, own - first_mv)
        voltage_mv += random.standard_normal((rows, channels, 1), np.float32) * self._drift_mv
