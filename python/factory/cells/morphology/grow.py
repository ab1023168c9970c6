"""Synthetic stand-ins for published cells, grown from a seed to their length, area and extent."""

from dataclasses import dataclass, replace

import numpy as np

from factory.cells.morphology import APICAL, BASAL, Branch, Morphology, side_area_um2

_POINTS = 9


@dataclass(frozen=True)
class Arbour:
    stems: int
    branches: int  # These exceed the stems by an even number.
    length_um: float
    area_um2: float
    reach_um: float  # from its root to the furthest tip


# The layer 4 cell (j7) of Mainen and Sejnowski (1996), before the spine correction.
STELLATE, STELLATE_SOMA_UM2 = Arbour(6, 80, 5559.4, 14_237.0, 189.0), 778.5
# The two layer 4 cells of Skaar et al. (2020).
_BASKET, _BASKET_SOMA_UM2 = Arbour(5, 63, 3115.0, 6724.5, 150.0), 748.2
_SKIRT, _PYRAMID_SOMA_UM2 = Arbour(7, 57, 5790.0, 13_017.3, 200.0), 326.1
_OBLIQUES, _TRUNK_UM, _APICAL_LENGTH_UM, _APICAL_AREA_UM2 = 8, 467.0, 1730.0, 2698.2


def grow_stellate(seed: int) -> Morphology:
    return Morphology(np.zeros(3), STELLATE_SOMA_UM2, grow_arbour(STELLATE, seed))


def grow_basket(seed: int) -> Morphology:
    return Morphology(np.zeros(3), _BASKET_SOMA_UM2, grow_arbour(_BASKET, seed))


def grow_pyramid(seed: int) -> Morphology:
    """Grow basal dendrites, and a trunk along +z with obliques on its lower half."""
    basal, random = grow_arbour(_SKIRT, seed), np.random.RandomState([seed, 1])
    forks_um = np.outer([0, *np.linspace(0.05, 0.5, _OBLIQUES), 1], [0, 0, _TRUNK_UM])
    oblique_um, apical = (_APICAL_LENGTH_UM - _TRUNK_UM) / _OBLIQUES, list[Branch]()

    def add(start: np.ndarray, end: np.ndarray, diameter: float, parent: int) -> None:
        apical.append(Branch(np.array([[*start, diameter], [*end, diameter]]), parent, APICAL))

    for fork in range(_OBLIQUES + 1):
        trunk = len(basal) + 2 * fork
        add(forks_um[fork], forks_um[fork + 1], 3 - 2 * fork / _OBLIQUES, trunk - 2 if fork else -1)
        if fork < _OBLIQUES:
            turn = random.uniform(0, 2 * np.pi)
            heading = np.array([0.8 * np.cos(turn), 0.8 * np.sin(turn), 0.6])
            add(forks_um[fork + 1], forks_um[fork + 1] + oblique_um * heading, 1, trunk)
    return Morphology(np.zeros(3), _PYRAMID_SOMA_UM2, basal + widened(apical, _APICAL_AREA_UM2))


def widened(branches: list[Branch], area_um2: float) -> list[Branch]:
    widen = area_um2 / sum(side_area_um2(branch.points_um) for branch in branches)
    return [replace(b, points_um=b.points_um * [1, 1, 1, widen]) for b in branches]


def grow_arbour(arbour: Arbour, seed: int) -> list[Branch]:
    """Grow a random binary tree."""
    random = np.random.RandomState(seed)  # the generator whose streams NumPy keeps fixed
    parents = _random_tree(arbour, random)
    tips = np.ones(arbour.branches)
    tips[parents[arbour.stems :]] = 0
    is_tip = tips > 0
    for branch in range(arbour.branches - 1, arbour.stems - 1, -1):
        tips[parents[branch]] += tips[branch]

    # As in real cells, terminal branches are the long ones.
    lengths = random.uniform(0.5, 1.5, arbour.branches) * np.where(is_tip, 3, 1)
    headings, ends = random.normal(size=(arbour.branches, 3)), np.zeros((arbour.branches + 1, 3))
    for branch, parent in enumerate(parents):
        headings[branch] += 2 * headings[parent] if parent >= 0 else 0
        headings[branch] /= np.linalg.norm(headings[branch])
        ends[branch] = ends[parent] + lengths[branch] * headings[branch]  # ends[-1] is the soma
    scale = min(
        arbour.reach_um / np.linalg.norm(ends, axis=1).max(), arbour.length_um / lengths.sum()
    )

    # Each branch zigzags about its chord by as much as makes up the total length.
    detour = arbour.length_um / (scale * lengths.sum())
    swing = np.sqrt(max(detour**2 - 1, 0)) / (_POINTS - 1) * (np.arange(_POINTS) % 2)
    branches = []
    for branch, parent in enumerate(parents):
        side = np.cross(headings[branch], random.normal(size=3))
        side *= lengths[branch] / np.linalg.norm(side)
        path = np.linspace(ends[parent], ends[branch], _POINTS) + np.outer(swing, side)
        diameters = np.full(_POINTS, tips[branch] ** (1 / 2.5))
        branches.append(Branch(np.column_stack([scale * path, diameters]), parent, BASAL))
    return widened(branches, arbour.area_um2)


def _random_tree(arbour: Arbour, random: np.random.RandomState) -> list[int]:
    """Return each branch's parent. Tips near the soma are the likeliest to fork."""
    parents, tips = [-1] * arbour.stems, dict.fromkeys(range(arbour.stems), 0)
    while len(parents) < arbour.branches:
        odds = 0.3 ** np.array(list(tips.values()))
        fork = int(random.choice(list(tips), p=odds / odds.sum()))
        depth = tips.pop(fork) + 1
        tips |= {len(parents): depth, len(parents) + 1: depth}
        parents += [fork, fork]
    return parents
