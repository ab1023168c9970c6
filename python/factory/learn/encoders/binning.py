"""A coarse view of a signal: its means over bins."""

import numpy as np

from factory.models.interface import Signal


def bin_edges(signal: Signal, per_channel: int, most: int) -> np.ndarray:
    """Return each bin's first sample. All channels together have at most `most` bins."""
    bins = min(signal.samples, per_channel, max(1, most // len(signal.channels)))
    return np.arange(bins) * signal.samples // bins


def bin_means(signals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the means as (rows, channels × bins)."""
    sums = np.add.reduceat(signals, edges, axis=2)
    return (sums / np.diff(edges, append=signals.shape[2])).reshape(len(signals), -1)
