"""What an amplifier and a living cell add to a simulated trace."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import bessel, lfilter, sosfilt, upfirdn

from factory import _core
from factory.learn.examples import ExampleBatch
from factory.learn.settings import TrainingSettings
from factory.models.interface import Signal
from factory.signals.noise import SLOW_NOISE_MS
from factory.signals.stimuli import Waveform

_BANK_VALUES = 2**21  # 8 MB, in which two traces hardly ever start at the same place
# What `for_recordings` adds.
_BRIDGE_MOHM = 2.0  # the deviation of what a balanced bridge leaves
_CUTOFFS_KHZ = np.geomspace(2, 30, 8)  # of the amplifier's four-pole Bessel filter
# A pipette's capacitance adds one more pole. A third of the rows have it neutralised.
_PIPETTE_TIMES_MS = (0.0, 0.0, 0.01, 0.02, 0.035, 0.05)
# Half the rows are digitised at one of these intervals, and interpolated as a recording is.
SLOWEST_SAMPLING_MS = 0.1
_SAMPLING_MS = (0.0, 0.0, 0.05, SLOWEST_SAMPLING_MS)
_SPLINE_REACH = 5  # samples on either side, beyond which one has under 0.1 % of its weight
_FILTERS_AT_A_TIME = 8  # that the rows of one batch choose from, since each costs a call
_DRIFT_SHARE = 0.5  # of the offset's deviation, from one end of a trace to the other
# The amplifier's noise has passed its filter, and is white above these. The cell's own is slow.
_FAST_CUTOFFS_KHZ, _SLOW_TIMES_MS = (2.0, 5.0), (3.0, 10.0, SLOW_NOISE_MS)


class RecordingNoise:
    """Each trace gets noise with a deviation drawn from 0 to `noise`, and a constant offset.

    The noise is half white and half slow, by variance. For recordings, its colour is drawn for each
    row as well. The offset is normal, with deviation `offset`, and separate for each channel.
    `currents` are the stimuli that pass through the bridge.
    """

    def __init__(
        self, signal: Signal, settings: TrainingSettings, currents: list[Waveform]
    ) -> None:
        self._noise, self._offset = settings.noise, settings.offset
        self._rig = _Rig(signal, currents, settings.offset) if settings.for_recordings else None
        self.is_on = bool(self._noise or self._offset or self._rig)
        # Drawing fresh numbers would cost more than reading the trace, so rows take windows of
        # banks. Each part of the noise has (colours, values), with a deviation of 1.
        self._banks = [np.zeros((1, signal.samples), np.float32)]
        if self._noise:
            self._banks = _banks_of_a_rig(signal) if self._rig else [_half_white_bank(signal)]

    def over(self, batches: Iterable[ExampleBatch]) -> Iterator[ExampleBatch]:
        for batch in batches:
            self.add_to(batch.signals, [0, int(batch.rows[0])])
            yield batch

    def add_to(self, signals: np.ndarray, seed: list[int]) -> None:
        """Add the noise in place, to float32 (rows, channels, samples)."""
        if not self.is_on:
            return
        random, (rows, channels, samples) = np.random.default_rng(seed), signals.shape
        offsets = random.normal(0, self._offset, (rows, channels))
        deviations = random.uniform(-self._noise, self._noise, rows)
        if self._rig:
            self._rig.distort(signals, random)
            # Even in the variance, or the intervals would be too narrow for the noisiest traces.
            deviations = np.sign(deviations) * np.sqrt(np.abs(deviations) * self._noise)
        # With two parts, the shares of the variance lie mostly near 0 and 1.
        shares = random.dirichlet(np.full(len(self._banks), 0.25), rows)
        for bank, share in zip(self._banks, shares.T, strict=True):
            colours, length = bank.shape
            starts = random.integers(length - samples + 1, size=(rows, channels))
            starts += length * random.integers(colours, size=(rows, 1))
            gains = np.repeat(deviations * np.sqrt(share), channels)
            _core.add_noise(signals, offsets, gains, bank.ravel(), starts)
            offsets[:] = 0


def _half_white_bank(signal: Signal) -> np.ndarray:
    white, other = np.random.default_rng(0).normal(size=(2, _BANK_VALUES + signal.samples))
    slow = _slowed(other, signal.dt_ms, SLOW_NOISE_MS)
    return _bank([white + slow / slow.std()])


def _banks_of_a_rig(signal: Signal) -> list[np.ndarray]:
    white, other = np.random.default_rng(0).normal(size=(2, _BANK_VALUES // 2 + signal.samples))
    filtered = [sosfilt(own, white) for own in _filters(_FAST_CUTOFFS_KHZ, signal.dt_ms)]
    slow = [_slowed(other, signal.dt_ms, time_ms) for time_ms in _SLOW_TIMES_MS]
    return [_bank([white, *filtered]), _bank(slow)]


def _slowed(white: np.ndarray, dt_ms: float, time_ms: float) -> np.ndarray:
    return lfilter([1], [1, -np.exp(-dt_ms / time_ms)], white)


def _bank(colours: list[np.ndarray]) -> np.ndarray:
    return np.array([values / values.std() for values in colours], np.float32)


def _filters(cutoffs_khz: Iterable[float], dt_ms: float) -> list[np.ndarray]:
    """Design the filters, but for cut-offs near the sampling rate, which would leave no mark."""
    return [
        bessel(4, cutoff_khz, norm="mag", output="sos", fs=1 / dt_ms).astype(np.float32)
        for cutoff_khz in cutoffs_khz
        if cutoff_khz < 0.4 / dt_ms
    ]


def _pole(time_ms: float, dt_ms: float) -> list[list[float]]:
    """Return the sections of a low-pass filter with one pole, which delays by `time_ms`."""
    kept = time_ms / (time_ms + dt_ms)
    return [[1 - kept, 0, 0, 1, -kept, 0]] if time_ms else []


def _interpolated(signals: np.ndarray, stride: int) -> np.ndarray:
    """Return the cubic spline through every `stride`-th sample, at all the samples."""
    first = signals[:, :, :1]  # taken out, since the cut-off weights do not quite sum to 1
    kept = np.pad(signals[:, :, ::stride] - first, ((0, 0), (0, 0), (0, _SPLINE_REACH)), "edge")
    found = upfirdn(_spline_weights(stride), kept, stride)
    return first + found[:, :, _SPLINE_REACH * stride :][:, :, : signals.shape[2]]


@cache
def _spline_weights(stride: int) -> np.ndarray:
    """Return the spline through a lone 1 among zeros. Filtering with it is far quicker."""
    knots = np.arange(-3 * _SPLINE_REACH, 3 * _SPLINE_REACH + 1)
    places = np.arange(-_SPLINE_REACH * stride, _SPLINE_REACH * stride + 1) / stride
    return CubicSpline(knots, knots == 0)(places).astype(np.float32)


def _pipette_currents(signal: Signal, currents: list[Waveform]) -> np.ndarray:
    """Return (channels, samples) in nA. The first site of each stimulus is the pipette's."""
    current_na = np.zeros((len(signal.channels), signal.samples), np.float32)
    for number, stimulus in enumerate(currents):
        channel = number * len(signal.channels) // len(currents)
        current_na[channel] = stimulus.at(signal.time_ms + stimulus.dt_ms / 2)
    return current_na


class _Rig:
    """A bridge error, the pipette's and the amplifier's filters, a digitiser and a drift."""

    def __init__(self, signal: Signal, currents: list[Waveform], offset: float) -> None:
        self._current_na = _pipette_currents(signal, currents)
        drift = _DRIFT_SHARE * offset * np.linspace(-0.5, 0.5, signal.samples)
        self._drift = drift.astype(np.float32)
        # A clamp's transients are too fast for that, so its slower recordings are flagged.
        intervals_ms = _SAMPLING_MS if signal.kind == "spiking" else (0.0,)
        self._strides = [max(round(interval_ms / signal.dt_ms), 1) for interval_ms in intervals_ms]
        amplifiers = _filters(_CUTOFFS_KHZ, signal.dt_ms)
        amplifiers += [np.zeros((0, 6), np.float32)] * (len(_CUTOFFS_KHZ) - len(amplifiers))
        self._filters = [
            np.vstack([amplifier, *_pole(time_ms, signal.dt_ms)], dtype=np.float32)
            for amplifier, time_ms in product(amplifiers, _PIPETTE_TIMES_MS)
        ]

    def distort(self, signals: np.ndarray, random: np.random.Generator) -> None:
        rows, channels, _ = signals.shape
        bridge_mohm = _BRIDGE_MOHM * random.standard_normal((rows, 1, 1), np.float32)
        signals += bridge_mohm * self._current_na
        chosen = random.choice(random.integers(len(self._filters), size=_FILTERS_AT_A_TIME), rows)
        for number in np.unique(chosen):
            if len(sections := self._filters[number]):
                own = signals[chosen == number]
                first = own[:, :, :1]  # which the filter has settled at
                signals[chosen == number] = first + sosfilt(sections, own - first)
        strides = random.choice(self._strides, rows)
        for stride in np.unique(strides[strides > 1]).tolist():
            signals[strides == stride] = _interpolated(signals[strides == stride], stride)
        signals += random.standard_normal((rows, channels, 1), np.float32) * self._drift
