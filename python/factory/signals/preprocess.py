"""Batched preprocessing in C++. Traces lie along the last axis, and are taken as float32."""

import math

import numpy as np
from numpy.typing import ArrayLike

from factory import _core
from factory.support.arguments import number, positive_number, real_array, refusal, whole_number
from factory.support.errors import BadValue

_MOST_FACTOR = 10**6  # the filter has 20 taps for each


def as_traces(values: ArrayLike, name: str) -> np.ndarray:
    traces = real_array(values, name)
    if not traces.ndim or not traces.shape[-1]:
        raise refusal(values, name, "traces of at least one sample, with time along the last axis")
    return traces


def log_compress(voltage_mv: ArrayLike) -> np.ndarray:
    """Return log10(1 + V - min V) of each trace, or all NaN if it is not finite.

    `voltage_mv` is (..., samples), and the result is float32 of that shape.

    Examples:
        >>> factory.signals.log_compress([-70, -61, 29]).round(3).tolist()
        [0.0, 1.0, 2.0]
    """
    return _core.log_compress(as_traces(voltage_mv, "voltage_mv"))


def standardise(traces: ArrayLike) -> np.ndarray:
    """Give each trace zero mean and unit deviation. A constant trace becomes zeros.

    `traces` is (..., samples) in any units, and the result is float32 of that shape.

    Examples:
        >>> factory.signals.standardise([[1, 3], [5, 5]]).tolist()
        [[-1.0, 1.0], [0.0, 0.0]]
    """
    return _core.standardise(as_traces(traces, "traces"))


def downsample(traces: ArrayLike, factor: int) -> np.ndarray:
    """Keep every `factor`-th sample after a zero-phase low-pass at the new Nyquist frequency.

    The filter is a sinc of 20 factor + 1 taps under a Kaiser window with beta 5, and the traces
    are continued at their edge values: `scipy.signal.resample_poly(padtype="edge")`.

    `traces` is (..., samples), and the result float32 (..., samples / `factor`, rounded up).

    Examples:
        >>> factory.signals.downsample(np.ones((2, 100)), 4).shape
        (2, 25)
    """
    traces, factor = as_traces(traces, "traces"), whole_number(factor, "factor", 1, _MOST_FACTOR)
    if factor == 1:
        return np.asarray(traces, np.float32)
    offsets = np.arange(-10 * factor, 10 * factor + 1)
    taps = np.sinc(offsets / factor) * np.kaiser(len(offsets), 5.0)
    return _core.decimate(traces, taps / taps.sum(), factor)


def find_spikes(voltage_mv: ArrayLike, threshold_mv: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the upward crossings of `threshold_mv` in `voltage_mv`, which is (..., samples).

    Returns:
        Two arrays of (spikes): the flat index of each one's trace, and its first sample above.

    Examples:
        >>> trace, sample = factory.signals.find_spikes([[-70, -70, -70], [-70, 30, -70]], 0)
        >>> trace.tolist(), sample.tolist()
        ([1], [1])
    """
    return _core.find_crossings(
        as_traces(voltage_mv, "voltage_mv"), number(threshold_mv, "threshold_mv")
    )


def count_spikes(voltage_mv: ArrayLike, threshold_mv: float) -> np.ndarray:
    """Count how often each trace of `voltage_mv` (..., samples) rises through `threshold_mv`.

    Examples:
        >>> factory.signals.count_spikes([[-70, 30, -70, 30], [-70, -70, -70, -70]], 0).tolist()
        [2, 0]
    """
    voltage_mv = as_traces(voltage_mv, "voltage_mv")
    shape = voltage_mv.shape[:-1]
    owners, _ = find_spikes(voltage_mv, threshold_mv)
    return np.bincount(owners, minlength=math.prod(shape)).reshape(shape)


def quantise(traces: ArrayLike, scale: float) -> np.ndarray:
    """Round each value of `traces` (..., samples) to an int32 number of steps of `scale`.

    `scale` has the traces' units. A value that does not fit is an error, and never clipped.

    Examples:
        >>> factory.signals.quantise([-70.0, 0.26], 0.25).tolist()
        [-280, 1]
    """
    traces, scale = as_traces(traces, "traces"), positive_number(scale, "scale")
    try:
        return _core.quantise(traces, scale)
    except ValueError as error:
        raise BadValue(f"`traces=`: {error}.") from None
