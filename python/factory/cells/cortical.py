"""Synthetic cortical cells.

The mean dendritic length in each layer is near that of Markram et al. (2015). The shapes and the
diameters are ours.
"""

from dataclasses import dataclass, replace

import numpy as np

from factory.cells.densities import INTERNEURON
from factory.cells.grow import Arbour, grow_arbour
from factory.cells.mechanisms import BUILT_IN_FOLDER
from factory.cells.morphology import APICAL, Branch, Morphology

MOD_FOLDER = BUILT_IN_FOLDER / "cortical"

_BRANCH_UM, _OBLIQUE_UM, _TUFT_HEIGHT_UM, _THIN_UM = 90, 130, 100, 0.65


@dataclass(frozen=True)
class Trunk:
    height_um: float  # of its highest tip above the soma; negative if it points down
    diameter_um: float  # at the soma
    obliques_um: float  # their whole length
    tuft_um: float = 0


@dataclass(frozen=True)
class Shape:
    e_type: str
    soma_um2: float
    basal_um: float
    reach_um: float  # of the basal dendrites
    trunks: tuple[Trunk, ...] = ()
    flattening: float = 1.0


def _pyramid(layer: str, basal_um: float, *trunks: Trunk, soma_um2: float = 600) -> Shape:
    e_type = {"L23": "cADpyr229", "L4": "cADpyr230", "L5": "cADpyr232", "L6": "cADpyr231"}[layer]
    return Shape(e_type, soma_um2, basal_um, 220 if layer == "L5" else 150, trunks)


# A tufted cell comes in several heights, so that its tuft lies near the pia at any depth.
SHAPES = {
    "L1 interneuron": Shape(INTERNEURON, 500, 1800, 150, flattening=0.25),
    "interneuron": Shape(INTERNEURON, 750, 4000, 150),
    "L23 pyramid 150": _pyramid("L23", 2600, Trunk(150, 1.8, 260, 1300)),
    "L23 pyramid 315": _pyramid("L23", 2400, Trunk(315, 1.8, 650, 950)),
    "L23 pyramid 485": _pyramid("L23", 2300, Trunk(485, 1.8, 780, 750)),
    "L4 pyramid": _pyramid("L4", 3400, Trunk(450, 1.8, 1700)),
    "L4 stellate": _pyramid("L4", 5500),
    "L5 tufted 840": _pyramid("L5", 5700, Trunk(840, 4, 5000, 3600), soma_um2=1300),
    "L5 tufted 1015": _pyramid("L5", 5600, Trunk(1015, 4, 5000, 3500), soma_um2=1300),
    "L5 tufted 1190": _pyramid("L5", 5500, Trunk(1190, 4, 5000, 3400), soma_um2=1300),
    "L5 slender": _pyramid("L5", 4400, Trunk(700, 2.5, 3000), soma_um2=800),
    "L6 tufted to L1": _pyramid("L6", 2700, Trunk(1350, 2, 2000, 800)),
    "L6 tufted to L4": _pyramid("L6", 2900, Trunk(850, 2, 2300, 800)),
    "L6 untufted": _pyramid("L6", 3400, Trunk(600, 2, 2700)),
    "L6 inverted": _pyramid("L6", 3600, Trunk(-450, 2, 2600)),
    "L6 bipolar": _pyramid("L6", 2400, Trunk(600, 1.8, 1900), Trunk(-400, 1.8, 1400)),
}


def grow(name: str) -> Morphology:
    """With the pia towards +z."""
    shape, seed = SHAPES[name], list(SHAPES).index(name)
    branches = [
        replace(branch, points_um=branch.points_um * [1, 1, shape.flattening, 1])
        for branch in _bush(6, shape.basal_um, shape.reach_um, seed)
    ]
    for number, trunk in enumerate(shape.trunks):
        _add_trunk(branches, trunk, 100 * (number + 1) + seed)
    return Morphology(np.zeros(3), shape.soma_um2, branches)


def _bush(stems: int, length_um: float, reach_um: float, seed: int) -> list[Branch]:
    count = stems + 2 * round((length_um / _BRANCH_UM - stems) / 2)
    return grow_arbour(
        Arbour(stems, count, length_um, np.pi * _THIN_UM * length_um, reach_um), seed
    )


def _add_trunk(branches: list[Branch], trunk: Trunk, seed: int) -> None:
    random, up = np.random.RandomState(seed), np.sign(trunk.height_um)
    top_um = trunk.height_um - up * (_TUFT_HEIGHT_UM if trunk.tuft_um else 0)
    count = round(trunk.obliques_um / _OBLIQUE_UM)
    forks = [0, *np.linspace(0.06, 0.55, count), 1]  # as shares of the trunk
    points = [[0, 0, share * top_um, trunk.diameter_um * (1 - 0.55 * share)] for share in forks]
    parent = -1
    for fork in range(count + 1):
        branches.append(Branch(np.array(points[fork : fork + 2]), parent, APICAL))
        parent = len(branches) - 1
        if fork < count:
            turn, rise = random.uniform(0, 2 * np.pi), random.uniform(0, 0.6)
            start = np.array([*points[fork + 1][:3], _THIN_UM])
            heading = [
                np.cos(rise) * np.cos(turn),
                np.cos(rise) * np.sin(turn),
                up * np.sin(rise),
                0,
            ]
            end = start + _OBLIQUE_UM * np.array(heading)
            branches.append(Branch(np.array([start, end]), parent, APICAL))
    tuft, first = _bush(2, trunk.tuft_um, 200, seed) if trunk.tuft_um else [], len(branches)
    highest_um = max((np.abs(branch.points_um[:, 2]).max() for branch in tuft), default=1)
    for branch in tuft:
        points_um = branch.points_um.copy()
        points_um[:, 2] = top_um + up * np.abs(points_um[:, 2]) * _TUFT_HEIGHT_UM / highest_um
        branches.append(
            Branch(points_um, first + branch.parent if branch.parent >= 0 else parent, APICAL)
        )
