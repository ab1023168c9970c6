"""The measures of a current-clamp fit, and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from factory._core import spike_times
from factory.fitting.stored import Verdict
from factory.fitting.tasks.cell.scores import (
    MOST_LOOSENING,
    loosened,
    over,
    quiet_samples,
    rms,
    verdict_of,
)
from factory.fitting.tasks.current_clamp.targets import IClampTarget

_SHAPE_MS = (-1.0, 5.0)  # around the crossing
COINCIDENCE_MS = 2.0


@dataclass(frozen=True)
class IClampScores:
    """The measures of one sweep or of several, which are None where they are not defined."""

    sweeps: int
    cell_spikes: int
    model_spikes: int
    spike_count_error: float | None  # `spikes_off` over the cell's spikes
    spikes_off: int  # the sum of the sweeps' differences
    voltage_mv: float | None  # RMS, away from the spikes
    spike_shape_mv: float | None  # RMS between the mean waveforms; the median over sweeps
    coincidence: float | None  # under a fluctuating current; the mean over sweeps
    response_mv: float  # the cell's RMS distance from its baseline
    noise_mv: float  # its standard deviation before the stimulus


def score_sweep(target: IClampTarget, model_mv: np.ndarray) -> IClampScores:
    cell_mv, cell_ms, dt_ms = target.voltage_mv, target.spikes_ms, target.dt_ms
    model_ms = spike_times(model_mv, dt_ms, target.threshold_mv)
    kept = quiet_samples([*cell_ms, *model_ms], len(cell_mv), dt_ms)
    if not len(cell_ms):  # a small response would drown in what the pipette does
        kept &= ~target.ringing
    shapes = _mean_spike(cell_mv, cell_ms, dt_ms), _mean_spike(model_mv, model_ms, dt_ms)
    resting_mv = cell_mv[: max(2, target.active.start)]
    return IClampScores(
        1,
        *_counts(len(cell_ms), len(model_ms), abs(len(model_ms) - len(cell_ms))),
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


def combine(scores: Sequence[IClampScores]) -> IClampScores:
    counts = ("cell_spikes", "model_spikes", "spikes_off")
    return IClampScores(
        len(scores),
        *_counts(*(sum(getattr(score, name) for score in scores) for name in counts)),
        over(scores, "voltage_mv"),
        over(scores, "spike_shape_mv", np.median),
        over(scores, "coincidence", np.mean),
        over(scores, "response_mv") or 0.0,
        over(scores, "noise_mv") or 0.0,
    )


def _counts(cell: int, model: int, off: int) -> tuple[int, int, float | None, int]:
    return cell, model, off / cell if cell else None, off


def _mean_spike(voltage_mv: np.ndarray, spikes_ms: np.ndarray, dt_ms: float) -> np.ndarray | None:
    """Return the mean of the whole spikes, aligned at their first sample above threshold."""
    lags = np.arange(round(_SHAPE_MS[0] / dt_ms), round(_SHAPE_MS[1] / dt_ms) + 1)
    places = np.ceil(spikes_ms / dt_ms).astype(int)[:, None] + lags
    places = places[(places[:, 0] >= 0) & (places[:, -1] < len(voltage_mv))]
    return voltage_mv[places].mean(axis=0) if len(places) else None


class Bar(NamedTuple):
    """The bounds of one grade. The error between repeats can loosen them a little."""

    count_share: float
    voltage_mv: float
    response_share: float  # for a cell that stays below the threshold, in place of voltage_mv
    shape_mv: float
    times_spread: float
    coincidence_ratio: float  # under a fluctuating current, of that between repeats


_BARS = {"good": Bar(0.2, 4, 0.15, 6, 1.5, 0.6), "rough": Bar(0.4, 7, 0.35, 15, 2.5, 0.25)}
_FEW_SPIKES = 2  # more or less say nothing: near the rheobase they come and go between repeats
_USUAL_COINCIDENCE = 0.75  # between repeats, for a cell that has none


def judge(held_out: IClampScores, fitted: IClampScores, spread: IClampScores | None) -> Verdict:
    has_spikes = bool(held_out.cell_spikes or fitted.cell_spikes)
    is_untested = fitted.cell_spikes and not held_out.cell_spikes
    gap = "No held-out sweep has a spike, so the model's firing is untested." if is_untested else ""
    return verdict_of(
        held_out, fitted, lambda own, grade: _faults(own, spread, _BARS[grade], has_spikes), gap
    )


def _faults(
    scores: IClampScores, spread: IClampScores | None, bar: Bar, has_spikes: bool
) -> list[str]:
    def beyond(measure: str, bound: float) -> bool:
        own = spread and getattr(spread, measure)
        return (getattr(scores, measure) or 0) > loosened(bound, bar.times_spread * (own or 0))

    faults = []
    forgiven = _FEW_SPIKES if scores.model_spikes > 0 else 0  # nothing, in a silent model
    if scores.spikes_off > forgiven:
        if not scores.cell_spikes:
            faults.append(f"the model fires {scores.spikes_off} spikes and the cell none")
        elif beyond("spike_count_error", bar.count_share):
            faults.append(f"the spike count is off by {scores.spike_count_error:.0%}")
    # A response of one millivolt must not pass for being missed by less than four.
    relative_mv = scores.noise_mv + bar.response_share * scores.response_mv
    if beyond("voltage_mv", bar.voltage_mv if has_spikes else min(bar.voltage_mv, relative_mv)):
        faults.append(f"the voltage is off by {scores.voltage_mv:.2g} mV RMS")
    if beyond("spike_shape_mv", bar.shape_mv):
        faults.append(f"the spike's shape is off by {scores.spike_shape_mv:.2g} mV RMS")
    reliability = _USUAL_COINCIDENCE
    if spread and spread.coincidence is not None:
        reliability = max(spread.coincidence, _USUAL_COINCIDENCE / MOST_LOOSENING)
    if scores.coincidence is not None and scores.coincidence < bar.coincidence_ratio * reliability:
        faults.append(
            f"spike times agree with a coincidence factor of only {scores.coincidence:.2f}"
        )
    return faults
