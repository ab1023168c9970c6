"""The measures by which a current-clamp fit is judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from factory._core import spike_times
from factory.fitting.tasks.cell.measures import quiet_samples, rms
from factory.fitting.tasks.current_clamp.targets import IClampTarget

_SHAPE_MS = (-1.0, 5.0)  # around the crossing
COINCIDENCE_MS = 2.0


@dataclass(frozen=True)
class SweepScore:
    """The measures of one sweep, which are None where they are not defined."""

    cell_spikes: int
    model_spikes: int
    voltage_mv: float | None  # RMS, away from the spikes
    spike_shape_mv: float | None  # RMS between the mean waveforms
    coincidence: float | None  # under a fluctuating current
    response_mv: float  # the cell's RMS distance from its baseline
    noise_mv: float  # its standard deviation before the stimulus


@dataclass(frozen=True)
class IClampScores:
    """The measures over some sweeps."""

    sweeps: int
    cell_spikes: int
    model_spikes: int
    spike_count_error: float | None  # the sum of the differences, over the cell's spikes
    spikes_off: int  # that sum
    voltage_mv: float | None  # the root of the mean of the sweeps' mean squares
    spike_shape_mv: float | None  # the median
    coincidence: float | None  # the mean
    response_mv: float
    noise_mv: float


def score_sweep(target: IClampTarget, model_mv: np.ndarray) -> SweepScore:
    cell_mv, cell_ms, dt_ms = target.voltage_mv, target.spikes_ms, target.dt_ms
    model_ms = spike_times(model_mv, dt_ms, target.threshold_mv)
    kept = quiet_samples([*cell_ms, *model_ms], len(cell_mv), dt_ms)
    if not len(cell_ms):  # a small response would drown in what the pipette does
        kept &= ~target.ringing
    shapes = _mean_spike(cell_mv, cell_ms, dt_ms), _mean_spike(model_mv, model_ms, dt_ms)
    resting_mv = cell_mv[: max(2, target.active.start)]
    return SweepScore(
        len(cell_ms),
        len(model_ms),
        rms((model_mv - cell_mv)[kept]) if kept.any() else None,
        None if shapes[0] is None or shapes[1] is None else rms(shapes[1] - shapes[0]),
        # Under a step, spike times drift apart even between repeats.
        coincidence_factor(cell_ms, model_ms, target.duration_ms) if target.fluctuates else None,
        rms(cell_mv[~target.ringing] - target.baseline_mv),
        float(resting_mv.std()),
    )


def coincidence_factor(
    cell_ms: np.ndarray, model_ms: np.ndarray, duration_ms: float
) -> float | None:
    """Return the factor of Jolivet et al. (2008): 1 for the same spikes, and 0 for chance."""
    chance = 2 * COINCIDENCE_MS * len(model_ms) / duration_ms
    if not len(cell_ms) or chance >= 1:
        return None
    hits = unused = 0
    for time_ms in cell_ms:
        unused = max(unused, int(np.searchsorted(model_ms, time_ms - COINCIDENCE_MS)))
        if unused < len(model_ms) and model_ms[unused] <= time_ms + COINCIDENCE_MS:
            hits, unused = hits + 1, unused + 1
    mean_count = (len(cell_ms) + len(model_ms)) / 2
    return (hits - chance * len(cell_ms)) / mean_count / (1 - chance)


def combine(scores: Sequence[SweepScore]) -> IClampScores:
    spikes = sum(score.cell_spikes for score in scores)
    off = sum(abs(score.model_spikes - score.cell_spikes) for score in scores)
    voltages = [score.voltage_mv for score in scores if score.voltage_mv is not None]
    shapes = [score.spike_shape_mv for score in scores if score.spike_shape_mv is not None]
    factors = [score.coincidence for score in scores if score.coincidence is not None]
    return IClampScores(
        len(scores),
        spikes,
        sum(score.model_spikes for score in scores),
        off / spikes if spikes else None,
        off,
        rms(np.array(voltages)) if voltages else None,
        float(np.median(shapes)) if shapes else None,
        float(np.mean(factors)) if factors else None,
        rms(np.array([score.response_mv for score in scores] or [0])),
        rms(np.array([score.noise_mv for score in scores] or [0])),
    )


def _mean_spike(voltage_mv: np.ndarray, spikes_ms: np.ndarray, dt_ms: float) -> np.ndarray | None:
    """Return the mean of the whole spikes, aligned at their first sample above threshold."""
    lags = np.arange(round(_SHAPE_MS[0] / dt_ms), round(_SHAPE_MS[1] / dt_ms) + 1)
    places = np.ceil(spikes_ms / dt_ms).astype(int)[:, None] + lags
    places = places[(places[:, 0] >= 0) & (places[:, -1] < len(voltage_mv))]
    return voltage_mv[places].mean(axis=0) if len(places) else None
