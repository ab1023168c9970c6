"""Which voltage-clamp sweeps are fitted, and which are kept to judge the fit by."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.fitting.tasks.cell.screening import screen
from factory.fitting.tasks.current_clamp.selection import (
    Selection,
    count_to_fit,
    most_different_first,
    split_off,
)
from factory.fitting.tasks.current_clamp.targets import repeats_among
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget
from factory.fitting.tasks.voltage_clamp.traits import traits_of

_DISTINCT_MV = 20.0  # a difference between two commands that is worth a sweep of its own


def select_clamped(
    targets: Sequence[VClampTarget], hold_out: Sequence[str]
) -> Selection[VClampTarget]:
    available, held_out = split_off(targets, hold_out)
    set_aside, disagreement = screen(repeats_among(targets), held_out, traits_of)
    available = [target for target in available if target not in set_aside]
    groups = {group[0]: group for group in repeats_among(available)}
    ranked = most_different_first(list(groups), np.array([_place(first) for first in groups]))
    count = count_to_fit([target.cropped() for target in ranked], spare=not held_out)
    chosen = {first: group for first, group in groups.items() if first in ranked[:count]}
    simulated = [
        replace(first, current_na=np.mean([t.current_na for t in group], axis=0)).cropped()
        for first, group in chosen.items()
    ]
    fitted = [target for group in chosen.values() for target in group]
    return Selection.of(available, fitted, held_out, simulated, set_aside, disagreement)


def _place(target: VClampTarget) -> list[float]:
    """Scaled so that one unit is a difference worth a sweep of its own."""
    command_mv = target.command_mv[target.active or slice(None)]
    levels_mv = np.array([target.holding_mv, command_mv.min(), command_mv.mean(), command_mv.max()])
    return [*levels_mv / _DISTINCT_MV, 0.5 * np.log(len(command_mv) * target.dt_ms)]
