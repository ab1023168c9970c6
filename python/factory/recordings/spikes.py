"""The spikes of a recorded sweep.

One threshold would not do: a real cell's plateau can lie higher than another's spikes, and a
fluctuating current swings the electrode by as much as a small spike.
"""

from typing import NamedTuple

import numpy as np

from factory.support.global_settings import without_warnings

_PROMINENCE_MV = 20.0  # over the lowest point within 10 ms, on each side
_USUAL_FLOOR_MV = -20.0
_SMALL_FLOOR_MV, _SMALL_WIDTH_MS = -45.0, 4.0  # for a cell whose spikes all stay below that
_RIPPLE_MV, _FEWEST_RIPPLES = 8.0, 10
_RIPPLE_GAP_MV, _RIPPLE_CEILING_MV = 6.0, -5.0
_LONGEST_RISE_MS = 0.8  # from half height to the peak


class SweepSpikes(NamedTuple):
    peaks: np.ndarray  # indices of samples
    upstrokes: np.ndarray  # where each has risen half way


def find_sweep_spikes(voltage_mv: np.ndarray, dt_ms: float) -> SweepSpikes:
    from scipy.signal import find_peaks  # slow to import, and every recipe imports this module

    with without_warnings():  # about flat tops
        peaks, found = find_peaks(
            voltage_mv,
            height=_SMALL_FLOOR_MV - _PROMINENCE_MV,
            prominence=_RIPPLE_MV,
            width=0,
            wlen=max(3, round(20 / dt_ms)),
            distance=max(1, round(1 / dt_ms)),
        )
    heights_mv, prominent = found["peak_heights"], found["prominences"] >= _PROMINENCE_MV
    prominent &= heights_mv > _top_of_ripples_mv(heights_mv, ~prominent)
    is_spike = prominent & (heights_mv >= _USUAL_FLOOR_MV)
    if not is_spike.any():
        brief = found["widths"] * dt_ms <= _SMALL_WIDTH_MS
        is_spike = prominent & brief & (heights_mv >= _SMALL_FLOOR_MV)
    peaks = peaks[is_spike]
    upstrokes = np.maximum(found["left_ips"][is_spike], peaks - _LONGEST_RISE_MS / dt_ms)
    return SweepSpikes(peaks, np.ceil(upstrokes).astype(int))


def count_sweep_spikes(voltage_mv: np.ndarray, dt_ms: float) -> int:
    return len(find_sweep_spikes(voltage_mv, dt_ms).peaks)


def _top_of_ripples_mv(heights_mv: np.ndarray, is_ripple: np.ndarray) -> float:
    """Under a noisy current the peaks form a crowd, and spikes stand above a gap in the heights."""
    if np.count_nonzero(is_ripple) < max(_FEWEST_RIPPLES, len(is_ripple) / 3):
        return -np.inf
    top_mv = float(np.median(heights_mv[is_ripple]))
    for height_mv in np.sort(heights_mv[heights_mv > top_mv]):
        if height_mv > min(top_mv + _RIPPLE_GAP_MV, _RIPPLE_CEILING_MV):
            break
        top_mv = height_mv
    return min(top_mv, _RIPPLE_CEILING_MV)
