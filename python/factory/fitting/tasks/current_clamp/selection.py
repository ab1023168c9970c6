"""Which current-clamp sweeps are fitted, and the traits by which repeats are compared.

The bounds leave room for the drift of healthy cells, such as the pyramidal cells of Reva et al.
(2023). Their rest moves by up to 3.5 mV between repeats, and one fires 1 spike and then 11.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.fitting.tasks.cell.screening import Trait
from factory.fitting.tasks.cell.selection import Selection
from factory.fitting.tasks.cell.targets import repeats_among
from factory.fitting.tasks.current_clamp.drift import input_resistance_mohm, with_drift
from factory.fitting.tasks.current_clamp.targets import IClampTarget, share_holding

_ENOUGH_TRAINS = 3  # to spare one

_SAME_HOLDING_SHARE = 0.01  # of the span of amplitudes
_SAME_REST_MV = 2.0
_SILENT_SHARE, _FIRING_SHARE = 0.3, 0.5  # of a trait, by which a series may drift
# A cell that fires by itself has no rest: its baseline depends on where in its cycle a sweep began.
_CHANCE_MV, _PACEMAKING_MV = 2.0, 20.0
_AFTER_SPIKE_MV = 8.0  # by which the afterhyperpolarisations of a few spikes move a mean response
_FEWEST_SPIKES = 3  # for their mean width
_REBOUND_MS = 20.0  # after a stimulus, within which a spike is still its doing


def select(targets: list[IClampTarget], hold_out: Sequence[str]) -> Selection[IClampTarget]:
    found = Selection(targets, hold_out, _comparable_repeats(targets), _traits)
    ranked, count = found.rank(_places(list(found.groups)))
    chosen = (ranked if found.named else _with_a_train_held_out(ranked, count))[:count]
    found.fitted, joined, span_na = [], [], _span_of(found.available)
    resistance_mohm = input_resistance_mohm(found.available)
    for first, *others in found.groups.values():
        if first in chosen:
            alike = [t for t in others if _same_holding(first, t, span_na) and not first.fluctuates]
            found.fitted += [first, *alike]
            first = replace(first, repeats_mv=tuple(other.voltage_mv for other in alike))
            joined.append(with_drift(first, found.available, resistance_mohm).cropped())
    found.simulated = share_holding(joined)
    return found


def _with_a_train_held_out(ranked: list[IClampTarget], count: int) -> list[IClampTarget]:
    """Put a train last. Silent sweeps are much alike, and would leave the firing untested."""
    trains = [target for target in ranked if len(target.spikes_ms)]
    if count == len(ranked) or len(trains) < _ENOUGH_TRAINS or trains[-1] in ranked[count:]:
        return ranked
    return [target for target in ranked if target is not trains[-1]] + trains[-1:]


def _places(targets: list[IClampTarget]) -> np.ndarray:
    return np.column_stack(
        [
            6 * np.array([t.amplitude for t in targets]) / (_span_of(targets) or 1.0),
            1.4 * np.sqrt([len(t.spikes_ms) for t in targets]),
            0.5 * np.log([t.duration_ms for t in targets]),
            [(np.median(t.voltage_mv[t.active or ...]) - t.baseline_mv) / 7 for t in targets],
            [3.0 * t.fluctuates for t in targets],
        ]
    )


def _span_of(targets: Sequence[IClampTarget]) -> float:
    return np.ptp([0, *(target.amplitude for target in targets)])


def _same_holding(one: IClampTarget, other: IClampTarget, span_na: float) -> bool:
    return abs(other.holding_na - one.holding_na) <= _SAME_HOLDING_SHARE * span_na


def _comparable_repeats(targets: Sequence[IClampTarget]) -> list[list[IClampTarget]]:
    """Return the sweeps in groups that should agree.

    One step from two holding currents is two experiments, unless the current was changed to keep
    the cell at its rest.
    """
    span_na = _span_of(targets)

    def belongs(target: IClampTarget, first: IClampTarget) -> bool:
        return (
            first.fluctuates  # its first sample is no measure of the holding current
            or _same_holding(first, target, span_na)
            or abs(first.baseline_mv - target.baseline_mv) <= _SAME_REST_MV
        )

    groups = []
    for left in repeats_among(targets):
        while left:
            groups.append([target for target in left if belongs(target, left[0])])
            left = [target for target in left[1:] if target not in groups[-1]]
    return groups


def _fires_by_itself(target: IClampTarget) -> bool:
    start_ms, stop_ms = target.dt_ms * target.active.start, target.dt_ms * target.active.stop
    return bool(np.any((target.spikes_ms < start_ms) | (target.spikes_ms > stop_ms + _REBOUND_MS)))


def _traits(target: IClampTarget) -> list[Trait]:
    spikes = len(target.spikes_ms)
    share = _FIRING_SHARE if spikes else _SILENT_SHARE
    response_mv = target.mean_response(target.baseline_mv, ~target.ringing)
    above_ms = target.dt_ms * np.count_nonzero(target.voltage_mv >= target.threshold_mv)
    width_ms = above_ms / spikes if spikes >= _FEWEST_SPIKES else np.nan
    chance_mv = _PACEMAKING_MV if _fires_by_itself(target) else _CHANCE_MV
    firing_mv = max(chance_mv, _AFTER_SPIKE_MV if spikes else 0)
    return [
        Trait("resting potential (mV)", target.baseline_mv, 6.0, chance_mv),
        Trait("count of spikes", spikes, 1 + share * spikes, 11.0, zero_is_empty=True),
        Trait("mean response (mV)", response_mv, 0.5 + share * abs(response_mv), firing_mv),
        Trait("spikes' width (ms)", width_ms, 0.2 + share * width_ms, 0.5 + target.dt_ms),
    ]
