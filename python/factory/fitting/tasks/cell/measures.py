"""Measures of the difference between two traces."""

from collections.abc import Sequence

import numpy as np

# Fast currents come and go within this time of a jump. They would vanish in the mean over a long
# step, and so are scored apart too.
EARLY_MS = 10.0
_LEFT_OUT_MS = (-3.0, 12.0)  # around each spike of either trace, in the voltage's error


def quiet_samples(spikes_ms: Sequence[float], samples: int, dt_ms: float) -> np.ndarray:
    """Return whether each sample is away from all these spikes."""
    kept = np.ones(samples, bool)
    for spike_ms in spikes_ms:
        start, stop = np.ceil((spike_ms + np.array(_LEFT_OUT_MS)) / dt_ms).astype(int)
        kept[max(start, 0) : stop] = False
    return kept


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
