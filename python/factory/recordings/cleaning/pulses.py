"""Brief pulses in a measured current, told from the marks of the cell's own spikes."""

from dataclasses import dataclass

import numpy as np

_FLATNESS = 0.15  # an amplifier overshoots a pulse by about a tenth
_SLOWEST_RISE_MS = 0.3  # to half height
_SPIKE_MS = 3.0


@dataclass(frozen=True)
class MeasuredPulse:
    start: int
    stop: int
    height_na: float


def departure(
    excess_na: np.ndarray, edge: int, height_na: float, dt_ms: float, noise_na: float
) -> int:
    """Return the sample at which a filtered edge, half up at `edge`, began to rise."""
    least_na = max(3 * noise_na, 0.04 * abs(height_na))
    risen_na = np.sign(height_na) * excess_na
    earliest = max(edge - max(round(_SLOWEST_RISE_MS / dt_ms), 1), 0)
    while edge > earliest and risen_na[edge - 1] > least_na:
        edge -= 1
    return edge


def find_pulse(
    excess_na: np.ndarray, dt_ms: float, noise_na: float, upstrokes: np.ndarray | None
) -> MeasuredPulse | None:
    """Find the first rectangular pulse where the current leaves its steps and ramps.

    A pulse has a sharp onset and a flat top, and delivers charge. A spike's mark swings both ways
    and delivers none. `upstrokes` are the spikes' samples here, or None if they are unknown.
    """
    large = np.abs(excess_na) > max(5 * noise_na, 0.3 * np.abs(excess_na).max())
    if not large.any():
        return None
    first = int(large.argmax())
    sign = np.sign(excess_na[first])
    risen_na = sign * excess_na
    near_spike = upstrokes is None or len(upstrokes) > 0

    # The top is taken from the first lobe, as a spike comes later if it comes at all.
    still_up = np.append(risen_na[first:], 0) > risen_na[first] / 2
    lobe = risen_na[first : first + int(still_up.argmin())]
    top_na = float(np.median(lobe))
    rough_stop = first + 1 + int(np.cumsum(risen_na[first:] - top_na / 2).argmax())
    if near_spike:
        rough_stop = max(rough_stop, first + len(lobe))
    on_top = np.abs(risen_na[first:rough_stop] - top_na) < _FLATNESS * top_na + 2 * noise_na
    if on_top.mean() < (0.25 if near_spike else 0.5) or on_top.sum() < (3 if near_spike else 2):
        return None
    # The flanks of a rounded mark pass through the level, where a pulse stays on it.
    longest = max(run.stop - run.start for run in stretches(on_top))
    if near_spike and longest < max(3, 0.15 * len(on_top)):
        return None
    if top_na * np.sqrt(on_top.sum()) < 12 * noise_na:
        return None
    start = departure(excess_na, first, sign * top_na, dt_ms, noise_na)
    risen = first + int((risen_na[first:] > 0.8 * top_na).argmax())
    if risen - start > max(1, 0.35 * (rough_stop - start)) or (risen - start - 1) * dt_ms > 0.6:
        return None
    if upstrokes is not None:
        after_spike_ms = (start - upstrokes) * dt_ms
        if ((after_spike_ms > -0.3 - dt_ms) & (after_spike_ms < _SPIKE_MS)).any():
            return None
    charge = float(risen_na[start:].sum())
    if near_spike and charge < 0.6 * top_na * (rough_stop - start):
        return None

    # The end of the top has settled best. The fall is filtered as the rise was.
    settled = risen_na[first:rough_stop][on_top]
    height_na = float(np.median(settled[len(settled) // 2 :]))
    half_up = first + int((risen_na[first:] > top_na / 2).argmax())
    stop = rough_stop - (half_up - start)
    return MeasuredPulse(start, max(stop, start + 1), sign * height_na)


def stretches(mask: np.ndarray) -> list[slice]:
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in changes.reshape(-1, 2)]
