"""A synthetic pyramidal cell whose membrane lies at the heights of the published one's.

Inhibitory synapses lie in the layer of the somata. Their current leaves through whatever membrane
is above and below that layer, so the inhibitory kernel is a small difference between the two. A
cell with the right length, area and extent alone can have one that is three times too large.
"""

from dataclasses import replace

import numpy as np
import scipy

from factory.cells.morphology import APICAL, BASAL, Branch, Morphology, side_area_um2
from factory.cells.morphology.grow import grow_pyramid

# Of L4E_53rpy1_cut (Hagen et al., 2016): the heights above the soma that these shares of its basal
# membrane lie below.
_SHARES = 0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1
_BASAL_HEIGHTS_UM = -170, -125, -75, -35, 10, 30, 55, 105, 160
_ROUNDS = 4  # moving a branch changes its area, and so the shares

# As in that cell, half of the apical membrane is level with the soma, and the rest is thin.
# For each branch: its parent, the height of its end, its length and its diameter, in µm.
_APICAL_UM = (
    (-1, 10, 30, 1.6),
    (0, -50, 250, 0.75),
    (0, -10, 250, 0.75),
    (0, 120, 130, 0.8),
    (3, 430, 330, 0.35),
    (3, 467, 450, 0.32),
    (3, 320, 270, 0.25),
)


def grow_layered_pyramid(seed: int) -> Morphology:
    """Move `grow_pyramid`'s basal tree to other heights, at its size, and add a thin tuft."""
    plain = grow_pyramid(seed)
    basal = grown = [branch for branch in plain.branches if branch.type == BASAL]
    for _ in range(_ROUNDS):
        basal = _at_length(_at_heights(basal), sum(branch.length_um for branch in grown))
    widen = _areas_um2(grown).sum() / _areas_um2(basal).sum()
    basal = _scaled(basal, [1, 1, 1, widen])
    return replace(plain, branches=basal + _apical(len(basal), seed))


def _areas_um2(branches: list[Branch]) -> np.ndarray:
    """Return the area of each stretch between two points."""
    pieces = (b.points_um[i : i + 2] for b in branches for i in range(len(b.points_um) - 1))
    return np.array([side_area_um2(piece) for piece in pieces])


def _scaled(branches: list[Branch], factors: list[float]) -> list[Branch]:
    return [replace(branch, points_um=branch.points_um * factors) for branch in branches]


def _at_heights(branches: list[Branch]) -> list[Branch]:
    z_um = np.concatenate([(b.points_um[1:, 2] + b.points_um[:-1, 2]) / 2 for b in branches])
    order, areas_um2 = np.argsort(z_um), _areas_um2(branches)
    heights_um = np.interp(_SHARES, areas_um2[order].cumsum() / areas_um2.sum(), z_um[order])
    moved = [replace(branch, points_um=branch.points_um.copy()) for branch in branches]
    for branch in moved:
        branch.points_um[:, 2] = np.interp(branch.points_um[:, 2], heights_um, _BASAL_HEIGHTS_UM)
    return moved


def _at_length(branches: list[Branch], length_um: float) -> list[Branch]:
    """Stretch the branches sideways, which keeps their heights."""

    def excess_um(factor: float) -> float:
        return sum(b.length_um for b in _scaled(branches, [factor, factor, 1, 1])) - length_um

    factor = scipy.optimize.brentq(excess_um, 0, 10)
    return _scaled(branches, [factor, factor, 1, 1])


def _apical(first: int, seed: int) -> list[Branch]:
    """Grow straight branches in random directions, numbered from `first`."""
    turns = np.random.RandomState([seed, 2]).uniform(0, 2 * np.pi, len(_APICAL_UM))
    branches: list[Branch] = []
    for (parent, top_um, length_um, diameter_um), turn in zip(_APICAL_UM, turns, strict=True):
        start_um = branches[parent].points_um[-1, :3] if parent >= 0 else np.zeros(3)
        rise_um = top_um - start_um[2]
        aside_um = np.sqrt(length_um**2 - rise_um**2)
        end_um = start_um + np.array([aside_um * np.cos(turn), aside_um * np.sin(turn), rise_um])
        points_um = np.array([[*start_um, diameter_um], [*end_um, diameter_um]])
        branches.append(Branch(points_um, first + parent if parent >= 0 else -1, APICAL))
    return branches
