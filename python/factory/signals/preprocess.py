"""Batched preprocessing in C++. Traces lie along the last axis, and are taken as float32."""

import math

import numpy as np
from numpy.typing import ArrayLike

from factory import _core


def log_compress(voltage_mv: ArrayLike) -> np.ndarray:
    """log10(1 + V - min V) of each trace. One with a NaN or an infinity becomes all NaN."""
    return _core.log_compress(voltage_mv)


def standardise(traces: ArrayLike) -> np.ndarray:
    """Each trace with zero mean and unit deviation. A constant trace becomes zeros."""
    return _core.standardise(traces)


def downsample(traces: ArrayLike, factor: int) -> np.ndarray:
    """Samples 0, factor, 2 factor, ... after a zero-phase low-pass at the new Nyquist frequency.

    The filter is a sinc of 20 factor + 1 taps under a Kaiser window with beta 5, and the traces
    are continued at their edge values: `scipy.signal.resample_poly(padtype="edge")`.
    """
    if factor < 1:
        raise ValueError(f"the factor must be at least 1, but is {factor}")
    if factor == 1:
        return np.asarray(traces, np.float32)
    offsets = np.arange(-10 * factor, 10 * factor + 1)
    taps = np.sinc(offsets / factor) * np.kaiser(len(offsets), 5.0)
    return _core.decimate(traces, taps / taps.sum(), factor)


def find_spikes(voltage_mv: ArrayLike, threshold_mv: float) -> tuple[np.ndarray, np.ndarray]:
    """Upward crossings: for each, its trace's flat index and its first sample above threshold."""
    return _core.find_crossings(voltage_mv, threshold_mv)


def count_spikes(voltage_mv: ArrayLike, threshold_mv: float) -> np.ndarray:
    """The number of upward crossings in each trace."""
    shape = np.shape(voltage_mv)[:-1]
    owners, _ = find_spikes(voltage_mv, threshold_mv)
    return np.bincount(owners, minlength=math.prod(shape)).reshape(shape)


def quantise(traces: ArrayLike, scale: float) -> np.ndarray:
    """The nearest int32 with value = stored * scale. Raises ValueError rather than clip or wrap."""
    return _core.quantise(traces, scale)
