"""Spectra, filter banks and convolution, on batches of traces along the last axis.

Every transform is SciPy's pocketfft. Only Welch's method spends enough time outside it to gain
from C++.
"""

from collections.abc import Iterator

import numpy as np
import scipy  # It loads its parts on first use.
from numpy.typing import ArrayLike

from factory import _core
from factory.signals.preprocess import as_traces
from factory.support.arguments import optional, positive_number, real_array, whole_number
from factory.support.errors import BadValue

# Baratham's (2021) bank: six bands to the octave up to 1200 Hz, each an eighth of its centre wide.
BAND_CENTRES_HZ = 2.6308 * 2 ** (np.arange(54) / 6)
_BAND_WIDTH, _BANK_HZ, _ENVELOPE_HZ = 1 / 8, 3200, 400
_MOST_BANK_SAMPLES = 2**28  # a day, at the bank's rate
_CACHED_VALUES = 2**16


def welch(
    traces: ArrayLike, dt_ms: float, segment: int = 300, overlap: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies in Hz, and the one-sided power density in squared units per Hz.

    As `scipy.signal.welch`: pieces of `segment` samples that overlap by half, each without its mean
    and under a periodic Hann window. float32 stays float32.

    Args:
        traces: (..., samples). The density is (..., segment // 2 + 1).
        dt_ms: The sampling interval.
        segment: The samples in a piece.
        overlap: The samples that two pieces share.

    Examples:
        >>> sine = np.sin(2 * np.pi * 50 * np.arange(1000) / 1000)
        >>> frequencies_hz, power = factory.signals.welch(sine, dt_ms=1, segment=200)
        >>> float(frequencies_hz[power.argmax()])
        50.0
    """
    values, dt_ms = _real(traces), positive_number(dt_ms, "dt_ms")
    segment = whole_number(segment, "segment", 2, values.shape[-1])
    overlap = optional(whole_number, overlap, "overlap")
    window = _hann(segment, values.dtype)
    factors = np.full(segment // 2 + 1, 2e-3 * dt_ms / np.sum(window.astype(float) ** 2))
    factors[[0, -1 if segment % 2 == 0 else 0]] /= 2
    parts = [
        _core.sum_power(spectra, (factors / spectra.shape[1]).astype(values.dtype))
        for spectra in frame_spectra(values, segment, overlap)
    ]
    power = np.concatenate(parts or [np.zeros(0)]).reshape(*values.shape[:-1], len(factors))
    return scipy.fft.rfftfreq(segment, dt_ms / 1000), power


def frame_spectra(values: np.ndarray, segment: int, overlap: int | None) -> Iterator[np.ndarray]:
    """Yield (traces, frames, bins), for as many traces at a time as fit the CPU's cache."""
    samples, overlap = values.shape[-1], segment // 2 if overlap is None else overlap
    if not (2 <= segment <= samples and 0 <= overlap < segment):
        raise BadValue(
            f"segment ({segment}) must be from 2 to the traces' {samples} samples, and overlap "
            f"({overlap}) from 0 to below it"
        )
    flat, hop = np.ascontiguousarray(values).reshape(-1, samples), segment - overlap
    window = _hann(segment, values.dtype)
    together = 1 + _CACHED_VALUES * hop // (samples * segment)
    for first in range(0, len(flat), together):
        yield scipy.fft.rfft(_core.cut_frames(flat[first : first + together], window, hop))


def convolve_kernels(counts: ArrayLike, kernels: ArrayLike, zero_lag: int = 0) -> np.ndarray:
    """Convolve `counts` (..., sources, samples) with `kernels` (sources, channels, lags).

    Each channel is the sum of every source convolved with its kernel, whose lag 0 is at the index
    `zero_lag`.

    The result is (..., channels, samples), in the units of `counts` times those of `kernels`.

    Examples:
        >>> factory.signals.convolve_kernels([[1, 0, 2]], [[[1.0, 0.5]]]).round(6).tolist()
        [[1.0, 0.5, 2.0]]
    """
    inputs = as_traces(counts, "counts").astype(float, copy=False)
    responses = as_traces(kernels, "kernels").astype(float, copy=False)
    if responses.ndim != 3 or inputs.shape[-2:-1] != responses.shape[:1]:
        raise BadValue(
            f"counts {inputs.shape} must be (..., sources, samples), and kernels "
            f"{responses.shape} (sources, channels, lags)"
        )
    samples, lags = inputs.shape[-1], responses.shape[-1]
    zero_lag = whole_number(zero_lag, "zero_lag", 0, lags - 1)
    size = scipy.fft.next_fast_len(samples + lags - 1, real=True)
    product = np.einsum(
        "...sf,scf->...cf", scipy.fft.rfft(inputs, size), scipy.fft.rfft(responses, size)
    )
    return scipy.fft.irfft(product, size)[..., zero_lag : zero_lag + samples]


def band_amplitudes(traces: ArrayLike, dt_ms: float) -> tuple[np.ndarray, np.ndarray]:
    """Return times in ms, about 2.5 apart, and each Gaussian band's envelope (..., 54, times).

    A sine at a band's centre gives its own amplitude. The traces are taken as periodic, so leave a
    margin at each end. Bands above their Nyquist frequency are empty.

    `traces` is (..., samples), sampled every `dt_ms`. `BAND_CENTRES_HZ` has the bands' centres.

    Examples:
        >>> sine = 3 * np.sin(2 * np.pi * 94 * np.arange(1000) / 1000)
        >>> times_ms, envelopes = factory.signals.band_amplitudes(sine, dt_ms=1)
        >>> envelopes.shape, round(envelopes.max())
        ((54, 400), 3)
    """
    values, dt_ms = _real(traces), positive_number(dt_ms, "dt_ms")
    samples = values.shape[-1]
    seconds = samples * dt_ms / 1000
    if seconds * _BANK_HZ > _MOST_BANK_SAMPLES:
        raise BadValue(f"The traces last {seconds:g} s, which is too long. Is `dt_ms=` in ms?")
    fine, coarse = (max(1, round(seconds * hz)) for hz in (_BANK_HZ, _ENVELOPE_HZ))
    spectra = scipy.fft.rfft(values)[..., : (min(fine, samples) + 1) // 2] * (2 * fine / samples)
    frequencies = np.arange(spectra.shape[-1]) / seconds
    envelopes = np.empty((*values.shape[:-1], len(BAND_CENTRES_HZ), coarse), values.dtype)
    for band, centre in enumerate(BAND_CENTRES_HZ):
        gain = np.exp(-0.5 * ((frequencies / centre - 1) / _BAND_WIDTH) ** 2).astype(values.dtype)
        envelopes[..., band, :] = scipy.signal.resample(
            np.abs(scipy.fft.ifft(spectra * gain, fine)), coarse, axis=-1
        )
    return np.arange(coarse) * 1000 * seconds / coarse, envelopes


def baseline_z_scores(amplitudes: ArrayLike, baseline: ArrayLike) -> np.ndarray:
    """Standardise `amplitudes` (trials, ..., bands, times) by all trials' baseline samples.

    `baseline` is a mask over the times. A band whose baseline is constant gives NaN.

    Examples:
        >>> amplitudes = [[[1.0, 3.0, 7.0]]]
        >>> factory.signals.baseline_z_scores(amplitudes, [True, True, False]).tolist()
        [[[-1.0, 1.0, 5.0]]]
    """
    values, mask = real_array(amplitudes, "amplitudes"), real_array(baseline, "baseline")
    if values.ndim < 3 or mask.dtype != bool or mask.shape != values.shape[-1:] or mask.sum() < 2:
        raise BadValue(
            f"amplitudes {values.shape} must be (trials, ..., bands, times), and baseline "
            f"{mask.shape} a mask that picks two or more of the times"
        )
    quiet = values[..., mask]
    mean, deviation = (f(quiet, axis=(0, -1), keepdims=True) for f in (np.mean, np.std))
    return (values - mean) / np.where(deviation > 0, deviation, np.nan)


def _real(traces: ArrayLike) -> np.ndarray:
    values = as_traces(traces, "traces")
    return values if values.dtype == np.float32 else values.astype(float, copy=False)


def _hann(length: int, dtype: np.dtype) -> np.ndarray:
    return np.hanning(length + 1)[:-1].astype(dtype)
