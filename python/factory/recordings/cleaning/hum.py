"""A steady oscillation in a measured current: the mains, or an amplifier that rings."""

import numpy as np
from scipy.fft import next_fast_len, rfft, rfftfreq
from scipy.ndimage import maximum_filter1d, uniform_filter1d

_LOWEST_KHZ = 0.02  # below this a wave cannot be told from the stimulus
_LINE_WIDTH_KHZ = 0.05  # the frequency of a ringing amplifier wanders
_WINDOW_MS = 8.0  # over which its phase holds


def robust_spread(values: np.ndarray) -> float:
    """Estimate the standard deviation about zero from the median size."""
    return 1.4826 * float(np.median(np.abs(values))) if len(values) else 0.0


def hum_frequency_khz(residual_na: np.ndarray, dt_ms: float) -> float | None:
    """Find a wave that has most of the power, and one size from end to end."""
    limit_na = 2.5 * robust_spread(residual_na)
    clipped = residual_na.clip(-limit_na, limit_na)
    length = next_fast_len(len(clipped), real=True)
    power, frequencies_khz = np.abs(rfft(clipped, length)) ** 2, rfftfreq(length, dt_ms)
    if len(power) < 64:
        return None
    peak_khz = float(frequencies_khz[uniform_filter1d(power, 3).argmax()])
    width_khz = max(min(_LINE_WIDTH_KHZ, 0.4 * peak_khz), 2.5 * frequencies_khz[1])
    width_khz = max(width_khz, 0.04 * peak_khz)
    near = np.abs(frequencies_khz - peak_khz) <= width_khz
    too_slow = peak_khz < max(_LOWEST_KHZ, 3 * frequencies_khz[1])
    if too_slow or power[near].sum() <= 0.4 * power.sum():
        return None
    # A wave that was injected leaves out the baseline at one end of the sweep, or at both.
    end = max(round(1 / peak_khz / dt_ms), round(4 / dt_ms), len(clipped) // 100)
    quietest_end_na = min(clipped[:end].std(), clipped[-end:].std())
    return peak_khz if quietest_end_na > 0.2 * clipped.std() else None


def fit_hum(residual_na: np.ndarray, dt_ms: float, frequency_khz: float) -> np.ndarray:
    """Fit a sinusoid around each sample, without the outliers."""
    outliers = np.abs(residual_na) > 2 * robust_spread(residual_na)
    weights = 1.0 - maximum_filter1d(outliers, 2 * round(0.5 / dt_ms) + 1)
    window = round(max(_WINDOW_MS, 1 / frequency_khz) / dt_ms) | 1

    def local(values: np.ndarray) -> np.ndarray:
        once = uniform_filter1d(weights * values, window, mode="constant")
        return uniform_filter1d(once, window, mode="constant")

    phase = 2 * np.pi * frequency_khz * dt_ms * np.arange(len(residual_na))
    cos, sin = np.cos(phase), np.sin(phase)
    ridge = 1e-3  # at half the sampling rate, the sine is zero at every sample
    cc, ss, cs = local(cos * cos) + ridge, local(sin * sin) + ridge, local(cos * sin)
    rc, rs = local(residual_na * cos), local(residual_na * sin)
    return (cos * (rc * ss - rs * cs) + sin * (rs * cc - rc * cs)) / (cc * ss - cs**2)
