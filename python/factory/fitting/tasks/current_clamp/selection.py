"""Which current-clamp sweeps are fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.fitting.tasks.cell.selection import Selection
from factory.fitting.tasks.current_clamp.drift import with_drift
from factory.fitting.tasks.current_clamp.targets import IClampTarget, share_holding
from factory.fitting.tasks.current_clamp.traits import (
    comparable_repeats,
    same_holding,
    span_of,
    traits_of,
)

_ENOUGH_TRAINS = 3  # to spare one


def select(targets: list[IClampTarget], hold_out: Sequence[str]) -> Selection[IClampTarget]:
    found = Selection(targets, hold_out, comparable_repeats(targets), traits_of)
    ranked, count = found.rank(_places(list(found.groups)))
    chosen = (ranked if found.named else _with_a_train_held_out(ranked, count))[:count]
    found.fitted, joined, span_na = [], [], span_of(found.available)
    for first, *others in found.groups.values():
        if first in chosen:
            alike = [t for t in others if same_holding(first, t, span_na) and not first.fluctuates]
            found.fitted += [first, *alike]
            joined.append(replace(first, repeats_mv=tuple(other.voltage_mv for other in alike)))
    found.simulated = share_holding([t.cropped() for t in with_drift(joined, found.available)])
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
            6 * np.array([t.amplitude for t in targets]) / (span_of(targets) or 1.0),
            1.4 * np.sqrt([len(t.spikes_ms) for t in targets]),
            0.5 * np.log([t.duration_ms for t in targets]),
            [(np.median(t.voltage_mv[t.active or ...]) - t.baseline_mv) / 7 for t in targets],
            [3.0 * t.fluctuates for t in targets],
        ]
    )
