"""The grade of a current-clamp fit."""

from typing import NamedTuple

from factory.fitting.stored import Verdict
from factory.fitting.tasks.cell.verdict import MOST_LOOSENING, loosened, verdict_of
from factory.fitting.tasks.current_clamp.scores import IClampScores


class Bar(NamedTuple):
    """The bounds of one grade. The error between repeats can loosen them a little."""

    count_share: float
    voltage_mv: float
    response_share: float  # for a cell that stays below the threshold, in place of voltage_mv
    shape_mv: float
    times_spread: float
    coincidence_ratio: float  # under a fluctuating current, of that between repeats


_GOOD = Bar(0.2, 4.0, 0.15, 6.0, 1.5, 0.6)
_ROUGH = Bar(0.4, 7.0, 0.35, 15.0, 2.5, 0.25)
_FEW_SPIKES = 2  # more or less say nothing: near the rheobase they come and go between repeats
_USUAL_COINCIDENCE = 0.75  # between repeats, for a cell that has none


def judge(held_out: IClampScores, fitted: IClampScores, spread: IClampScores | None) -> Verdict:
    groups = {"held-out": held_out, "fitted": fitted} if held_out.sweeps else {"fitted": fitted}
    has_spikes = bool(held_out.cell_spikes or fitted.cell_spikes)
    not_good, not_rough = (
        {name: _faults(scores, spread, bar, has_spikes) for name, scores in groups.items()}
        for bar in (_GOOD, _ROUGH)
    )
    if held_out.sweeps and fitted.cell_spikes and not held_out.cell_spikes:
        gap = "No held-out sweep has a spike, so the model's firing is untested."
        return verdict_of(not_good, not_rough, gap)
    return verdict_of(not_good, not_rough)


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
