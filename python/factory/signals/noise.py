"""The noise of a recording, as training adds it and as `sensitivity` allows for it.

By variance, half of it is white and half is slow.
"""

import numpy as np
import scipy.fft

SLOW_NOISE_MS = 30.0  # about a membrane's time constant, which filters the cell's own noise


def whiten_noise(signals: np.ndarray, dt_ms: float) -> np.ndarray:
    """Filter the last axis, so that such noise of deviation 1 becomes white of deviation 1."""
    samples, memory = signals.shape[-1], np.exp(-dt_ms / SLOW_NOISE_MS)
    cosines = np.cos(np.pi * np.arange(samples) / samples)
    slow_power = (1 - memory**2) / (1 - 2 * memory * cosines + memory**2)
    gains = np.sqrt(2 / (1 + slow_power)).astype(signals.dtype)
    return scipy.fft.dct(signals, norm="ortho") * gains
