"""Growing the synthetic cortical cells of `cortical_shapes.py`."""

from dataclasses import replace

import numpy as np

from factory.cells.mechanisms import BUILT_IN_FOLDER
from factory.cells.morphology import APICAL, Branch, Morphology, side_area_um2
from factory.cells.morphology.cortical_shapes import SHAPES, Trunk
from factory.cells.morphology.grow import Arbour, grow_arbour, widened

MOD_FOLDER = BUILT_IN_FOLDER / "cortical"

_BRANCH_UM, _OBLIQUE_UM, _THIN_UM = 90, 130, 0.65


def grow(name: str) -> Morphology:
    """Grow the cell with the pia towards +z."""
    shape, seed = SHAPES[name], list(SHAPES).index(name)
    branches = []
    for branch in _bush(6, shape.basal_um, shape.reach_um, seed):
        points_um = branch.points_um * [1, 1, shape.flattening, 1]
        points_um[:, 2] -= shape.droop * np.linalg.norm(points_um[:, :3], axis=1)
        branches.append(replace(branch, points_um=points_um))
    basal, in_trunks = len(branches), []
    for number, trunk in enumerate(shape.trunks):
        in_trunks += _add_trunk(branches, trunk, 100 * (number + 1) + seed)
    if shape.areas_um2:
        basal_um2, apical_um2 = shape.areas_um2
        branches[:basal] = widened(branches[:basal], basal_um2)
        if thin := [place for place in range(basal, len(branches)) if place not in in_trunks]:
            left_um2 = apical_um2 - sum(side_area_um2(branches[n].points_um) for n in in_trunks)
            wider = widened([branches[n] for n in thin], left_um2)
            for place, branch in zip(thin, wider, strict=True):
                branches[place] = branch
    return Morphology(np.zeros(3), shape.soma_um2, branches)


def _bush(stems: int, length_um: float, reach_um: float, seed: int) -> list[Branch]:
    count = stems + 2 * round((length_um / _BRANCH_UM - stems) / 2)
    return grow_arbour(
        Arbour(stems, count, length_um, np.pi * _THIN_UM * length_um, reach_um), seed
    )


def _add_trunk(branches: list[Branch], trunk: Trunk, seed: int) -> list[int]:
    """Add a trunk with its obliques and tuft, and return the places of its own pieces."""
    random, up = np.random.RandomState(seed), np.sign(trunk.height_um)
    top_um = trunk.height_um - up * (trunk.tuft_height_um if trunk.tuft_um else 0)
    count = round(trunk.obliques_um / _OBLIQUE_UM)
    forks = [0, *np.linspace(0.06, trunk.obliques_end, count), 1]  # as shares of the trunk
    points = [
        [0, 0, share * top_um, trunk.diameter_um * (1 - trunk.taper * share)] for share in forks
    ]
    parent, pieces = -1, []
    for fork in range(count + 1):
        branches.append(Branch(np.array(points[fork : fork + 2]), parent, APICAL))
        pieces.append(parent := len(branches) - 1)
        if fork < count:
            turn, rise = random.uniform(0, 2 * np.pi), random.uniform(0, 0.6)
            start, flat = np.array([*points[fork + 1][:3], _THIN_UM]), np.cos(rise)
            heading = np.array([flat * np.cos(turn), flat * np.sin(turn), up * np.sin(rise), 0])
            end = start + _OBLIQUE_UM * heading
            branches.append(Branch(np.array([start, end]), parent, APICAL))
    tuft, first = _bush(2, trunk.tuft_um, 200, seed) if trunk.tuft_um else [], len(branches)
    highest_um = max((np.abs(branch.points_um[:, 2]).max() for branch in tuft), default=1)
    for branch in tuft:
        points_um = branch.points_um.copy()
        points_um[:, 2] = top_um + up * np.abs(points_um[:, 2]) * trunk.tuft_height_um / highest_um
        branches.append(
            Branch(points_um, first + branch.parent if branch.parent >= 0 else parent, APICAL)
        )
    return pieces
