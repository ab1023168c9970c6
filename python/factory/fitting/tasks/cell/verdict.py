"""Whether a fitted model describes its cell, in words."""

from typing import Any, NamedTuple

import numpy as np

from factory.fitting.tasks.current_clamp.scores import Scores
from factory.support.errors import listing

BAD = "This model does not describe this cell."
_OPENINGS = {
    "good": "This model predicts the held-out sweeps well.",
    "rough": "This model describes this cell only roughly.",
    "untested": "This model follows the fitted sweeps, but no other sweep was there to test it.",
    "bad": BAD,
}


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
_MOST_LOOSENING = 1.25  # of a bound, however much the repeats differ


def loosened(bound: float, allowance: float) -> float:
    """Return the bound, raised towards the allowance that the cell's repeats give, up to a cap."""
    return float(np.clip(allowance, bound, _MOST_LOOSENING * bound))


def judge(held_out: Scores, fitted: Scores, spread: Scores | None) -> dict[str, Any]:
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


def verdict_of(
    not_good: dict[str, list[str]], not_rough: dict[str, list[str]], gap: str = ""
) -> dict[str, Any]:
    """The fitted sweeps can condemn a model, but only held-out ones can commend it.

    The dicts have each group's faults against a bar. A `gap` is what the held-out sweeps miss.
    """
    has_held_out = "held-out" in not_good
    grade, reasons = "good" if has_held_out and not gap else "untested", []
    for name, groups in (("rough", not_good), ("bad", not_rough)):
        if faults := [f"On the {group} sweeps, {f}." for group in groups for f in groups[group]]:
            grade, reasons = name, faults
    if gap:
        reasons.append(gap)
    elif not has_held_out and grade != "untested":
        reasons.append("No sweep was held out.")
    return {"grade": grade, "text": _OPENINGS[grade], "reasons": reasons}


def naming_fixed(verdict: dict[str, Any], parameters: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Return the verdict with a last reason that names any parameters that were not fitted."""
    if not (fixed := [name for name, parameter in parameters.items() if parameter["fixed"]]):
        return verdict
    reason = (
        f"The recipe holds {len(fixed)} of the {len(parameters)} parameters fixed, so their values "
        f"are assumed and not measured: {listing(fixed, 8)}."
    )
    return verdict | {"reasons": [*verdict["reasons"], reason]}


def _faults(scores: Scores, spread: Scores | None, bar: Bar, has_spikes: bool) -> list[str]:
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
        reliability = max(spread.coincidence, _USUAL_COINCIDENCE / _MOST_LOOSENING)
    if scores.coincidence is not None and scores.coincidence < bar.coincidence_ratio * reliability:
        faults.append(
            f"spike times agree with a coincidence factor of only {scores.coincidence:.2f}"
        )
    return faults
