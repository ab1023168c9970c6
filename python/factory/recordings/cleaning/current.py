"""Cleaning a measured current.

An amplifier's current monitor adds noise, rounds each edge, and swings by up to a nanoampere at
each of the cell's spikes. A model that was given those swings would be handed the answer.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from factory.recordings.cleaning.hum import fit_hum, hum_frequency_khz, robust_spread
from factory.recordings.cleaning.pulses import departure, find_pulse, stretches
from factory.recordings.cleaning.segments import Segment, SegmentFit, render
from factory.recordings.spikes import find_sweep_spikes

_MEDIAN_MS = 15.0  # a running median this long passes steps and ramps, and drops spikes and pulses
_LEAST_CHANGE_NA = 0.003  # a monitor drifts by this much
_MOST_NOISE_NA = 0.045  # broadband noise above this was injected
_BEFORE_MS, _AFTER_MS = 1.0, 3.0  # how far a transient reaches beyond what stands out of the noise
_SLOW_HUM_KHZ = 0.3  # slower hum blurs the edges
_LARGEST_LONE_HUM_NA = 0.02  # a larger slow wave, with no step beside it, is the stimulus
_MOST_RAMPS, _SHORTEST_RAMP_MS = 12, 30.0  # more or briefer ones are the pieces of a curve


def clean_current(
    current_na: ArrayLike, dt_ms: float, voltage_mv: ArrayLike | None = None
) -> np.ndarray:
    """Return the stimulus behind a current, as a new float64 array of the same length.

    Measured steps, ramps and pulses come out piecewise linear, each edge at the first sample that
    has left the level before it. A current without noise is returned as it is. So is one that
    fluctuates, unless `voltage_mv` shows that spikes have marked it: those marks are bridged.
    """
    measured_na = np.array(current_na, float)
    if len(measured_na) < 32 or _is_noise_free(measured_na):
        return measured_na
    upstrokes = None
    if voltage_mv is not None:
        upstrokes = find_sweep_spikes(np.asarray(voltage_mv, float), dt_ms).upstrokes
    hum = _find_hum(measured_na, dt_ms)
    stimulus_na = _piecewise_linear(measured_na, hum, dt_ms, upstrokes)
    if stimulus_na is not None and hum.slow_rms_na:
        hum = _Hum(fit_hum(measured_na - stimulus_na, dt_ms, hum.frequency_khz), hum.frequency_khz)
        stimulus_na = _piecewise_linear(measured_na, hum, dt_ms, upstrokes)
    if stimulus_na is not None:
        return stimulus_na
    return measured_na if upstrokes is None else _without_spikes(measured_na, dt_ms, upstrokes)


def _is_noise_free(current_na: np.ndarray) -> bool:
    """Recognise a command, most of which is smooth to within rounding."""
    rounding_na = max(1e-5, 5e-7 * np.abs(current_na).max())
    smooth = np.abs(np.diff(current_na, 3)) <= rounding_na
    return bool(minimum_filter1d(smooth, 12).mean() > 0.5)


@dataclass(frozen=True)
class _Hum:
    values_na: np.ndarray
    frequency_khz: float

    @property
    def rms_na(self) -> float:
        return float(self.values_na.std())

    @property
    def slow_rms_na(self) -> float:
        return self.rms_na if self.frequency_khz < _SLOW_HUM_KHZ else 0.0


def _find_hum(current_na: np.ndarray, dt_ms: float) -> _Hum:
    # The median of a wave at half the sampling rate would flip between its two values.
    paired_na = uniform_filter1d(current_na, 2)
    for window_ms in (4.0, 80.0):  # the first suits a short sweep, and the second sees the mains
        excess_na = current_na - _running_median(paired_na, dt_ms, window_ms)
        if frequency_khz := hum_frequency_khz(excess_na, dt_ms):
            break
    else:
        return _Hum(np.zeros(len(current_na)), 0.0)
    # A median rounds off edges that are no larger than the hum, so the second pass does better.
    window_ms = max(_MEDIAN_MS, 2 / frequency_khz)
    hum_na = np.zeros(len(current_na))
    for _ in range(2):
        base_na = _running_median(paired_na - uniform_filter1d(hum_na, 2), dt_ms, window_ms)
        hum_na = fit_hum(current_na - base_na, dt_ms, frequency_khz)
    return _Hum(hum_na, frequency_khz)


def _running_median(values: np.ndarray, dt_ms: float, window_ms: float) -> np.ndarray:
    window = min(max(round(window_ms / dt_ms), 9), len(values) // 2) | 1
    return median_filter(values, window, mode="mirror")


def _piecewise_linear(
    measured_na: np.ndarray, hum: _Hum, dt_ms: float, upstrokes: np.ndarray | None
) -> np.ndarray | None:
    """Return None unless steps, ramps, pulses and noise account for the current."""
    current_na = measured_na - hum.values_na
    median_na = _running_median(current_na, dt_ms, _MEDIAN_MS)
    excess_na = current_na - median_na
    # The quantile is for a coarse converter, whose samples mostly equal their median.
    noise_na = max(robust_spread(excess_na), float(np.quantile(np.abs(excess_na), 0.68)) / 2, 1e-4)
    if noise_na > _MOST_NOISE_NA + 0.2 * hum.rms_na:
        return None
    spiking = _around(upstrokes, len(current_na), dt_ms, _BEFORE_MS, _AFTER_MS + 1)
    disturbed = _disturbed(current_na, median_na, spiking, dt_ms, noise_na)
    if np.count_nonzero(~disturbed) < max(8, 0.05 * len(disturbed)):
        return None

    # Filtered noise disturbs a mean more than white noise of its size does.
    block = max(round(1 / dt_ms), 1)
    slow_noise_na = robust_spread(uniform_filter1d(excess_na, block)[~disturbed])
    segments = SegmentFit(
        current_na,
        ~disturbed,
        dt_ms,
        noise=max(noise_na, slow_noise_na * np.sqrt(block)),
        least_change=_LEAST_CHANGE_NA + 0.1 * hum.rms_na + 0.1 * hum.slow_rms_na,
        ripple=1.5 * hum.slow_rms_na,
    ).segments()
    if segments is None or _is_a_curve(segments, dt_ms):
        return None
    for before, after in pairwise(segments):
        _place_edge(current_na, before, after, disturbed, dt_ms, noise_na)
    stimulus_na = render(segments)
    _add_pulses(stimulus_na, current_na, disturbed, dt_ms, noise_na, upstrokes)

    if hum.slow_rms_na > _LARGEST_LONE_HUM_NA and not np.ptp(stimulus_na):
        return None
    left_na = np.where(spiking, 0, current_na - stimulus_na)
    tolerance_na = _LEAST_CHANGE_NA + 0.3 * hum.rms_na  # a wandering hum leaves some behind
    spikes_are_out = upstrokes is not None
    if _fluctuates(left_na, disturbed, dt_ms, tolerance_na, spikes_are_out):
        return None
    if _has_lost_charge(left_na, stimulus_na, disturbed, dt_ms, hum.rms_na, spikes_are_out):
        return None
    return stimulus_na


def _is_a_curve(segments: list[Segment], dt_ms: float) -> bool:
    ramps_ms = [(part.stop - part.start) * dt_ms for part in segments if part.slope]
    return len(ramps_ms) > _MOST_RAMPS or min(ramps_ms, default=np.inf) < _SHORTEST_RAMP_MS


def _disturbed(
    current_na: np.ndarray,
    median_na: np.ndarray,
    spiking: np.ndarray,
    dt_ms: float,
    noise_na: float,
) -> np.ndarray:
    """Mark the samples near an edge, a pulse or a spike, which say nothing of the level."""
    lag = max(round(0.3 / dt_ms), 2)
    at_edge = np.append(np.abs(median_na[lag:] - median_na[:-lag]) > 4 * noise_na, [False] * lag)
    transients = np.flatnonzero(at_edge | (np.abs(current_na - median_na) > 5 * noise_na))
    disturbed = spiking | _around(transients, len(current_na), dt_ms, _BEFORE_MS, _AFTER_MS)
    millisecond = max(round(1 / dt_ms), 3)
    for island in stretches(~disturbed):
        if island.stop - island.start < millisecond:
            disturbed[island] = True
    # A sweep may end soon after its step does, and the first value is the holding current.
    for end in (slice(millisecond), slice(-millisecond, None)):
        if current_na[end].std() < 3 * noise_na and disturbed[end].all():
            disturbed[end] = False
    return disturbed


def _around(
    events: np.ndarray | None, samples: int, dt_ms: float, before_ms: float, after_ms: float
) -> np.ndarray:
    marks = np.zeros(samples, bool)
    if events is not None:
        marks[events] = True
    before, after = max(round(before_ms / dt_ms), 1), max(round(after_ms / dt_ms), 1)
    size = before + after + 1
    return maximum_filter1d(marks, size, mode="constant", origin=after - size // 2)


def _place_edge(
    current_na: np.ndarray,
    before: Segment,
    after: Segment,
    disturbed: np.ndarray,
    dt_ms: float,
    noise_na: float,
) -> None:
    """Move the border of two segments to where the current first leaves the earlier one."""
    first = after.start
    while first > before.start + 1 and disturbed[first - 1]:
        first -= 1
    reach = min(before.stop - before.start, after.stop - after.start) // 4
    index = np.arange(max(first - reach, before.start + 1), after.start + reach + 1)
    excess_na, jumps_na = current_na[index] - before.at(index), after.at(index) - before.at(index)
    jump_na = float(after.at(after.start) - before.at(after.start))
    if abs(jump_na) < noise_na and jumps_na[0] * jumps_na[-1] < 0:
        edge = int(np.abs(jumps_na).argmin())  # the foot or the top of a ramp
    else:
        # Absolute errors, so that a spike next to the edge has no more say than any sample.
        preference = np.abs(excess_na - jumps_na) - np.abs(excess_na)
        edge = int(np.append(0, preference[:-1]).cumsum().argmax())
        if abs(jump_na) > 6 * noise_na:
            edge = departure(excess_na, edge, jump_na, dt_ms, noise_na)
    start = int(index[edge])
    before.stop, after.start, after.level = start, start, float(after.at(start))


def _add_pulses(
    stimulus_na: np.ndarray,
    current_na: np.ndarray,
    disturbed: np.ndarray,
    dt_ms: float,
    noise_na: float,
    upstrokes: np.ndarray | None,
) -> None:
    for stretch in stretches(disturbed):
        first, stop = stretch.start, stretch.stop
        # Beside an edge, what is lower or briefer than this is its rounding or overshoot.
        least_na = 0.5 * np.ptp(stimulus_na[stretch])
        least_width = round(1 / dt_ms) if least_na > noise_na else 0
        while first < stop:
            spikes = None
            if upstrokes is not None:
                spikes = upstrokes[(upstrokes >= stretch.start) & (upstrokes < stop)] - first
            excess_na = current_na[first:stop] - stimulus_na[first:stop]
            pulse = find_pulse(excess_na, dt_ms, noise_na, spikes)
            if pulse is None or abs(pulse.height_na) < least_na:
                break
            if pulse.stop - pulse.start < least_width:
                break
            stimulus_na[first + pulse.start : first + pulse.stop] += pulse.height_na
            least_width = (pulse.stop - pulse.start) // 2  # less is a lobe of a spike after it
            least_na = max(least_na, 0.5 * abs(pulse.height_na))
            first += pulse.stop + max(round(0.5 / dt_ms), 1)


def _fluctuates(
    left_na: np.ndarray,
    disturbed: np.ndarray,
    dt_ms: float,
    tolerance_na: float,
    spikes_are_out: bool,
) -> bool:
    """Return whether any long stretch of the residue is slower than an amplifier's noise."""
    quiet_na = np.where(disturbed, 0, left_na)
    lag = max(round(0.5 / dt_ms), 1)
    power = np.sum(quiet_na**2)
    correlated = np.sum(quiet_na[lag:] * quiet_na[:-lag])
    if correlated > max(0.3 * power, tolerance_na**2 * np.count_nonzero(~disturbed)):
        return True

    # A wave that fills only a part of the sweep has been taken for outliers so far.
    noise_na = np.sqrt(power / np.count_nonzero(~disturbed))
    slow_na = np.abs(uniform_filter1d(left_na, max(round(1 / dt_ms), 1)))
    astray = slow_na > max(3 * noise_na, 3 * tolerance_na)
    window = max(round((20 if spikes_are_out else 50) / dt_ms), 16)
    return bool(uniform_filter1d(astray.astype(float), window, mode="constant").max() > 0.65)


def _has_lost_charge(
    left_na: np.ndarray,
    stimulus_na: np.ndarray,
    disturbed: np.ndarray,
    dt_ms: float,
    hum_na: float,
    spikes_are_out: bool,
) -> bool:
    """Recognise a transient that is no pulse but delivers charge, as a synapse's does."""
    least_pc = (0.3 if spikes_are_out else 2.5) + 20 * hum_na
    for stretch in stretches(disturbed):
        charge_pc = abs(left_na[stretch].sum()) * dt_ms
        moved_pc = np.abs(left_na[stretch]).sum() * dt_ms
        by_filter_pc = max(0.5, dt_ms) * np.ptp(stimulus_na[stretch])
        if charge_pc > max(least_pc + by_filter_pc, 0.7 * moved_pc):
            return True
    return False


def _without_spikes(current_na: np.ndarray, dt_ms: float, upstrokes: np.ndarray) -> np.ndarray:
    """Bridge the spikes, if the current jumps far more there than between them."""
    spiking = _around(upstrokes, len(current_na), dt_ms, _BEFORE_MS, _AFTER_MS)
    beside = _around(upstrokes, len(current_na), dt_ms, 4 * _BEFORE_MS, 3 * _AFTER_MS) & ~spiking
    lag = max(round(0.25 / dt_ms), 1)
    jumps_na = np.abs(current_na - np.roll(current_na, lag))
    if not beside.any() or jumps_na[spiking].mean() <= 3 * jumps_na[beside].mean():
        return current_na
    index = np.arange(len(current_na))
    return np.interp(index, index[~spiking], current_na[~spiking])
