"""The audit of a column's run: a few of its cells get their recorded input again in NEURON."""

from typing import Any

import numpy as np

from factory.engines.circuit.interface import THRESHOLD_MV, Firing
from factory.models.column.anatomy import CLASSES, IS_INHIBITORY
from factory.models.column.census import Purpose
from factory.models.column.column import BuiltColumn
from factory.models.column.replay import gaps, replay_of
from factory.signals.preprocess import find_spikes
from factory.support.randomness import stream

# A sound engine is a hundred times closer, and a time constant that is wrong by a tenth is not.
TOLERANCE_MV, POTENTIAL_TOLERANCE = 0.05, 0.02
# Near its threshold, rounding can move a cell's spike. So one that differs is followed by others
# like it, and only if they differ too is the engine at fault.
_WITNESSES = 3


def audit_run(column: BuiltColumn, firing: Firing, values: np.ndarray, seed: int) -> dict[str, Any]:
    """Return the finding that `AuditableByReplay` asks for, of a run with this `firing`."""
    # The two signs of cell have different receptors, so one of each is taken.
    panels = [panel for sign in (False, True) if (panel := _witnesses(column, sign, seed))]
    heard = _replay(column, [panel[0] for panel in panels], firing, values, seed)
    doubted = [panel for panel in panels if not heard[panel[0]]["agrees"]]
    heard |= _replay(column, [cell for own in doubted for cell in own[1:]], firing, values, seed)
    agrees = all(any(heard[cell]["agrees"] for cell in panel) for panel in doubted)
    finding: dict[str, Any] = {"agrees": agrees, "replayed": list(heard.values())}
    if not (tolerance_mv := column.recipe.cell.reduce):
        return finding | {"conclusive": not agrees}
    errors_mv = [own["voltage_rms_mv"] for own in heard.values()] or [0]
    return finding | {"within_tolerance": bool(np.median(errors_mv) <= tolerance_mv)}


def _witnesses(column: BuiltColumn, inhibitory: bool, seed: int) -> list[int]:
    """Draw a cell, and then others of its template, or else of its sign.

    Cells with random channels are left out, since the engines draw different numbers for them.
    """
    census, program = column.census, column.templates.program
    assert program
    is_random = np.array([tree.is_random for tree in program.trees])[census.template]
    cells = np.flatnonzero((IS_INHIBITORY[census.kind] == inhibitory) & ~is_random)
    cells = stream(seed, Purpose.AUDIT, inhibitory).permutation(cells)
    is_unlike = census.template[cells] != census.template[cells[:1]]
    return cells[np.argsort(is_unlike, kind="stable")][:_WITNESSES].tolist()


def _replay(
    column: BuiltColumn, cells: list[int], firing: Firing, values: np.ndarray, seed: int
) -> dict[int, dict[str, Any]]:
    if not cells:
        return {}
    replay = replay_of(column, [range(cell, cell + 1) for cell in cells], firing, values, seed)
    ours, reference = replay.play(), replay.play_in_neuron()
    recorded, found = firing.during(0, replay.steps), {}
    for cell, soma_mv, gap in zip(cells, ours.soma_mv, gaps(ours, reference), strict=True):
        # The run keeps no voltages. Its spikes show that the replay is of the run's own cell.
        own_steps = recorded.step[recorded.source == cell]
        is_the_run = np.array_equal(find_spikes(soma_mv[:-1], THRESHOLD_MV)[1], own_steps)
        voltage = gap.voltage
        if column.recipe.cell.reduce:
            is_close = voltage.has_like_counts
        else:
            is_close = voltage.spikes == voltage.reference_spikes
            is_close &= voltage.rms_mv <= TOLERANCE_MV and gap.potential <= POTENTIAL_TOLERANCE
        found[cell] = {
            "cell": cell,
            "class": CLASSES[column.census.kind[cell]],
            "agrees": bool(is_the_run and is_close),
            "spikes": len(own_steps),
            "reference_spikes": voltage.reference_spikes,
            "voltage_rms_mv": voltage.rms_mv,
            "potential_error": gap.potential,
        }
    return found
