"""Some of a column's cells under a run's spikes, and how far two such replays are apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from factory.engines.circuit.interface import DT_MS, THRESHOLD_MV, Firing
from factory.engines.circuit.replay import Played, Replay
from factory.models.column.column import BuiltColumn
from factory.models.column.inputs import OUTSIDE_TRAINS, count_steps, onsets_ms, outside_firing
from factory.signals.closeness import Difference, difference

LONGEST_MS = 300  # NEURON takes as long over one cell as the vector engine does over a hundred


@dataclass(frozen=True)
class Gap:
    """How far one cell's two replays are apart."""

    voltage: Difference  # at the soma
    potential: float  # the RMS difference in its part of the ECoG, over that part's deviation


def replay_of(
    column: BuiltColumn, cells: Sequence[range], firing: Firing, values: np.ndarray, seed: int
) -> Replay:
    """Return a replay up to the end of the first stimulus. Each range is of one template.

    `firing` is that of the column's cells, in the run with these parameters and this seed.
    """
    recipe, count = column.recipe, len(column.census)
    end_ms = min(onsets_ms(recipe)[0] + recipe.stimulus.length, LONGEST_MS)
    steps = min(round(end_ms / DT_MS), count_steps(recipe))
    outside = outside_firing(recipe, values[0], count, seed)
    return Replay(
        column.templates,
        [column.group(own) for own in cells],
        count + OUTSIDE_TRAINS,
        Firing.joined([firing.during(0, steps), outside.during(0, steps)]),
        *column.opsins(values[1:]),
        steps,
    )


def gaps(ours: Played, reference: Played) -> list[Gap]:
    errors_mv = np.sqrt(np.mean((ours.potential_mv - reference.potential_mv) ** 2, axis=1))
    shares = errors_mv / reference.potential_mv.std(axis=1).clip(np.finfo(float).tiny)
    return [
        Gap(difference(own_mv, reference_mv, DT_MS, THRESHOLD_MV), float(share))
        for own_mv, reference_mv, share in zip(ours.soma_mv, reference.soma_mv, shares, strict=True)
    ]
