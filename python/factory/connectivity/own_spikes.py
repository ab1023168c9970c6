"""The recorded neuron's own spikes, in a signal of any units, noise and frame rate."""

import numpy as np
import scipy

_BASELINE_MS, _APART_MS, _BLOCK_BINS = 30, 4, 4096
_SAMPLE_DEVIATIONS, _BIN_DEVIATIONS = 5.0, 4.5


def in_bins(signal: np.ndarray, dt_ms: float) -> np.ndarray:
    """Reshape to (bins, samples), with bins of about 1 ms or of one frame."""
    per_bin = max(1, round(1 / dt_ms))
    return signal[: len(signal) // per_bin * per_bin].reshape(-1, per_bin)


def row_means(binned: np.ndarray) -> np.ndarray:
    """Use a product, since NumPy is slow to reduce a short axis."""
    return binned @ np.full(binned.shape[1], 1 / binned.shape[1], binned.dtype)


def find_own_spikes(binned: np.ndarray, bin_ms: float) -> np.ndarray:
    """Return the bins in which one sample, or their mean, stands far above the noise."""
    means = row_means(binned)
    baseline = scipy.ndimage.uniform_filter1d(means, max(5, round(_BASELINE_MS / bin_ms)))
    highest = binned[:, 0].copy()
    for sample in binned.T[1:]:
        np.maximum(highest, sample, out=highest)
    heights = np.maximum(
        (highest - baseline) / (_SAMPLE_DEVIATIONS * _deviations(binned[:, 0] - baseline)),
        (means - baseline) / (_BIN_DEVIATIONS * _deviations(means - baseline)),
    )
    apart = 2 * max(1, round(_APART_MS / bin_ms)) + 1
    return np.flatnonzero(
        (heights > 1) & (heights == scipy.ndimage.maximum_filter1d(heights, apart))
    )


def points_down(signal: np.ndarray, dt_ms: float) -> bool | None:
    """Return whether the spikes go down, as in many indicators, or None if too few show it."""
    binned = in_bins(signal[: round(600_000 / dt_ms)], dt_ms)
    up, down = (len(find_own_spikes(sign * binned, dt_ms * binned.shape[1])) for sign in (1, -1))
    return down > up if abs(up - down) > 4 * np.sqrt(up + down) else None


def _deviations(values: np.ndarray) -> np.ndarray:
    """Return a robust deviation round each value, since bleaching changes the noise."""
    blocks = np.array_split(np.abs(values), max(1, len(values) // _BLOCK_BINS))
    medians = np.array([np.median(block[:: 1 + len(block) // 1024]) for block in blocks])
    medians = np.maximum(medians, 0.2 * np.median(medians) + 1e-30)
    return np.repeat(medians / 0.6745, [len(block) for block in blocks])
