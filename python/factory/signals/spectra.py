"""Spectra, filter banks and convolution, on batches of traces along the last axis.

Every transform is SciPy's pocketfft. Only Welch's method spends enough time outside it to gain
from C++.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy  # which loads its parts when they are first used
from numpy.typing import ArrayLike

from factory import _core

# Baratham's (2021) bank: six bands to the octave up to 1200 Hz, each an eighth of its centre wide.
BAND_CENTRES_HZ = 2.6308 * 2 ** (np.arange(54) / 6)
_BAND_WIDTH, _BANK_HZ, _ENVELOPE_HZ = 1 / 8, 3200, 400
_CACHED_VALUES = 2**16


def welch(
    traces: ArrayLike, dt_ms: float, segment: int = 300, overlap: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the one-sided power density in squared units per Hz.

    As `scipy.signal.welch`: pieces of `segment` samples that overlap by half, each without its mean
    and under a periodic Hann window. float32 stays float32.
    """
    values = _real(traces, dt_ms)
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
    """(traces, frames, bins), for as many traces at a time as stay in the CPU's cache."""
    samples, overlap = values.shape[-1], segment // 2 if overlap is None else overlap
    if not (2 <= segment <= samples and 0 <= overlap < segment):
        raise ValueError(
            f"segment ({segment}) must be from 2 to the traces' {samples} samples, and overlap "
            f"({overlap}) from 0 to below it"
        )
    flat, hop = np.ascontiguousarray(values).reshape(-1, samples), segment - overlap
    window, together = (
        _hann(segment, values.dtype),
        1 + _CACHED_VALUES * hop // (samples * segment),
    )
    for first in range(0, len(flat), together):
        yield scipy.fft.rfft(_core.cut_frames(flat[first : first + together], window, hop))


def convolve_kernels(counts: ArrayLike, kernels: ArrayLike, zero_lag: int = 0) -> np.ndarray:
    """From (..., sources, samples) and (sources, channels, lags) to (..., channels, samples).

    Each channel is the sum of every source convolved with its kernel, whose lag 0 is at the index
    `zero_lag`.
    """
    inputs, responses = np.asarray(counts, float), np.asarray(kernels, float)
    if responses.ndim != 3 or inputs.shape[-2:-1] != responses.shape[:1]:
        raise ValueError(
            f"counts {inputs.shape} must be (..., sources, samples), and kernels "
            f"{responses.shape} (sources, channels, lags)"
        )
    samples, lags = inputs.shape[-1], responses.shape[-1]
    if not 0 <= zero_lag < lags:
        raise ValueError(f"zero_lag must be an index into the {lags} lags, but is {zero_lag}")
    size = scipy.fft.next_fast_len(samples + lags - 1, real=True)
    product = np.einsum(
        "...sf,scf->...cf", scipy.fft.rfft(inputs, size), scipy.fft.rfft(responses, size)
    )
    return scipy.fft.irfft(product, size)[..., zero_lag : zero_lag + samples]


def band_amplitudes(traces: ArrayLike, dt_ms: float) -> tuple[np.ndarray, np.ndarray]:
    """Times in ms, about 2.5 apart, and the envelope (..., 54, times) in each Gaussian band.

    A sine at a band's centre gives its own amplitude. The traces are taken as periodic, so leave a
    margin at each end. Bands above their Nyquist frequency are empty.
    """

    values = _real(traces, dt_ms)
    samples = values.shape[-1]
    seconds = samples * dt_ms / 1000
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
    """(trials, ..., bands, times), by the mean and deviation of all trials' baseline samples.

    `baseline` is a mask over the times. A band whose baseline is constant gives NaN.
    """
    values, mask = np.asarray(amplitudes), np.asarray(baseline)
    if values.ndim < 3 or mask.dtype != bool or mask.shape != values.shape[-1:] or mask.sum() < 2:
        raise ValueError(
            f"amplitudes {values.shape} must be (trials, ..., bands, times), and baseline "
            f"{mask.shape} a mask that picks two or more of the times"
        )
    quiet = values[..., mask]
    mean, deviation = (f(quiet, axis=(0, -1), keepdims=True) for f in (np.mean, np.std))
    return (values - mean) / np.where(deviation > 0, deviation, np.nan)


def _real(traces: ArrayLike, dt_ms: float) -> np.ndarray:
    values = np.asarray(traces)
    if not values.ndim or not values.shape[-1] or values.dtype.kind not in "fiub":
        raise ValueError("traces must be real numbers, with time along the last axis")
    if not 0 < dt_ms < math.inf:
        raise ValueError(f"dt_ms must be above 0, but is {dt_ms}")
    return values if values.dtype == np.float32 else values.astype(float, copy=False)


def _hann(length: int, dtype: np.dtype) -> np.ndarray:
    if length < 2:
        raise ValueError(f"segment must be at least 2 samples, but is {length}")
    return np.hanning(length + 1)[:-1].astype(dtype)
