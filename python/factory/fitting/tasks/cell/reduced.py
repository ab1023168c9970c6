"""The smaller cell that a fit searches on, where the whole one is costly."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.engines.interface import Injection
from factory.engines.program import Lumping
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.cell.reduction import CannotReduce
from factory.support.errors import FactoryError
from factory.support.progress import log

_DEFAULT_TOLERANCE_MV = 0.3  # about a tenth of a good fit's error on a real cell
# Below either, a fit of the whole cell ends within its default time.
_FEWEST_NODES, _FEWEST_NODE_STEPS = 64, 3e7
# The cell is chosen on this much of the strongest commands. In a longer train of spikes, the
# measure would be of the drift of their phase, which a fit's loss forgives.
_TRIAL_MS, _LEAD_MS = 200.0, 10.0


def lumping_for(
    model: CellModel, recipe: CellRecipe, injections: Sequence[Injection]
) -> Lumping | None:
    """Return the merges to search with under these commands, or None for the whole cell."""
    asked_mv = recipe.cell.reduce
    work = model.nodes * sum(len(item.command) for item in injections)
    is_costly = model.nodes >= _FEWEST_NODES and work >= _FEWEST_NODE_STEPS
    if not asked_mv and (recipe.voltage_clamp or not is_costly):
        return None
    try:
        if not model.nodes:
            raise CannotReduce("it does not run on the vector engine")
        found = model.reduction(asked_mv or _DEFAULT_TOLERANCE_MV, _trials(injections, recipe.dt))
    except CannotReduce as reason:
        problem = f"{model.source.name} cannot be reduced: {reason}"
        if asked_mv:
            raise FactoryError(f"cell.reduce: {problem}. Raise it, or remove it.") from None
        log.info(f"{problem}. The search takes the whole cell.")
        return None
    if found.lumping:
        log.info(
            f"Searching on {len(found.lumping.parent):,} compartments, and ending on all "
            f"{found.nodes:,}"
        )
    return found.lumping


def _trials(injections: Sequence[Injection], dt_ms: float) -> list[Injection]:
    """Return the start of the most positive command, and of the most negative."""
    highest = np.argmax([item.command.max() - item.holding for item in injections])
    lowest = np.argmin([item.command.min() - item.holding for item in injections])
    found = []
    for number in dict.fromkeys([int(highest), int(lowest)]):
        item = injections[number]
        change = np.abs(item.command - item.holding)
        onset = int(np.argmax(change >= change.max() / 2))
        start = max(0, onset - round(_LEAD_MS / dt_ms))
        command = item.command[start : start + round(_TRIAL_MS / dt_ms)]
        found.append(replace(item, command=command, samples=len(command), steps_per_sample=1.0))
    return found
