"""A synthetic stand-in for the layer 4 stellate cell (j7) of Mainen and Sejnowski (1996)."""

from dataclasses import replace

import numpy as np

from factory.cells.morphology import BASAL, Branch, Morphology, side_area_um2

# The published cell's figures, before the spine correction.
STEMS, BRANCHES = 6, 80
SOMA_AREA_UM2 = 778.5
DENDRITE_LENGTH_UM = 5559.4
DENDRITE_AREA_UM2 = 14_237.0
REACH_UM = 189.0  # from the soma to the furthest tip

_POINTS = 9


def grow_stellate(seed: int) -> Morphology:
    """A random binary tree with the published length, area and reach."""
    random = np.random.RandomState(seed)  # the generator whose streams NumPy keeps fixed
    parents = _random_tree(random)
    tips = np.ones(BRANCHES)
    tips[parents[STEMS:]] = 0
    is_tip = tips > 0
    for branch in range(BRANCHES - 1, STEMS - 1, -1):
        tips[parents[branch]] += tips[branch]

    # As in real cells, terminal branches are the long ones.
    lengths = random.uniform(0.5, 1.5, BRANCHES) * np.where(is_tip, 3, 1)
    headings, ends = random.normal(size=(BRANCHES, 3)), np.zeros((BRANCHES + 1, 3))
    for branch, parent in enumerate(parents):
        headings[branch] += 2 * headings[parent] if parent >= 0 else 0
        headings[branch] /= np.linalg.norm(headings[branch])
        ends[branch] = ends[parent] + lengths[branch] * headings[branch]  # ends[-1] is the soma
    scale = min(REACH_UM / np.linalg.norm(ends, axis=1).max(), DENDRITE_LENGTH_UM / lengths.sum())

    # Each branch zigzags about its chord by as much as makes up the total length.
    detour = DENDRITE_LENGTH_UM / (scale * lengths.sum())
    swing = np.sqrt(max(detour**2 - 1, 0)) / (_POINTS - 1) * (np.arange(_POINTS) % 2)
    branches = []
    for branch, parent in enumerate(parents):
        side = np.cross(headings[branch], random.normal(size=3))
        side *= lengths[branch] / np.linalg.norm(side)
        path = np.linspace(ends[parent], ends[branch], _POINTS) + np.outer(swing, side)
        diameters = np.full(_POINTS, tips[branch] ** (1 / 2.5))
        branches.append(Branch(np.column_stack([scale * path, diameters]), parent, BASAL))
    widen = DENDRITE_AREA_UM2 / sum(side_area_um2(branch.points_um) for branch in branches)
    branches = [replace(b, points_um=b.points_um * [1, 1, 1, widen]) for b in branches]
    return Morphology(np.zeros(3), SOMA_AREA_UM2, branches)


def _random_tree(random: np.random.RandomState) -> list[int]:
    """Each branch's parent. Tips near the soma are the likeliest to fork."""
    parents, tips = [-1] * STEMS, dict.fromkeys(range(STEMS), 0)
    while len(parents) < BRANCHES:
        odds = 0.3 ** np.array(list(tips.values()))
        fork = int(random.choice(list(tips), p=odds / odds.sum()))
        depth = tips.pop(fork) + 1
        tips |= {len(parents): depth, len(parents) + 1: depth}
        parents += [fork, fork]
    return parents
