"""SWC files.

Libraries drop or refuse a detached piece, a loop or a soma that is not the root without saying so.
"""

from pathlib import Path

import numpy as np

from factory.cells.morphology import Branch, Morphology, side_area_um2
from factory.support.errors import FactoryError, listing
from factory.support.progress import log
from factory.tables.cells import NumberTable, read_numbers

_SOMA = 1
_FEWEST_IN_AN_OUTLINE = 4
_BEYOND_THE_SOMA = 1.5  # radii. A lone point that is nearer marks a place on its surface.


def read_swc(path: Path) -> Morphology:
    """Rows may come in any order, under any numbering, and the soma need not be the root."""
    table = read_numbers(path)
    if table.values.shape[1] < 7:
        raise FactoryError(
            f"{path} has {table.values.shape[1]} columns. "
            "SWC has 7: id, type, x, y, z, radius, parent."
        )
    types = table.values[:, 1].astype(int)
    points_um = table.values[:, 2:6] * [1, 1, 1, 2]
    parents = _parent_rows(path, table)
    soma = np.flatnonzero(types == _SOMA).tolist()
    if not soma:
        raise FactoryError(f"{path} has no soma. Give the soma's points type 1.")
    children = _hang_from(soma[0], parents, path, table)
    links = [(row, child) for row in soma for child in children[row] if types[child] == _SOMA]
    if len(links) != len(soma) - 1:
        raise FactoryError(
            f"{path} has {len(soma) - len(links)} separate somata. Give type 1 to only one."
        )
    if radius_um := _outline_radius_um(points_um, links):
        area_um2 = 4 * np.pi * radius_um**2
        log.warning(
            f"{path} draws its soma as an outline, which is read as a sphere of its mean radius, "
            f"{radius_um:.3g} µm. NEURON's Import3d would take the line for a thin cable."
        )
    elif links:
        area_um2 = sum(side_area_um2(points_um[[row, child]]) for row, child in links)
    else:
        area_um2 = np.pi * max(points_um[soma[0], 3], 0) ** 2
    stems = [(row, child) for row in soma for child in children[row] if types[child] != _SOMA]
    branches = _branches([stem for _, stem in stems], children, types, points_um)
    shape = Morphology(points_um[soma, :3].mean(axis=0), float(area_um2), branches)
    # A neurite of one point has no cable but its link to the soma, which NEURON then counts.
    links_um = [(points_um[[row, stem]], types[stem]) for row, stem in stems if not children[stem]]
    for ends_um, kind in links_um:
        ends_um[0, 3] = ends_um[1, 3]
        link = Branch(ends_um, -1, int(kind))
        reach_um = np.linalg.norm(ends_um[1, :3] - shape.soma_centre_um)
        if link.length_um > 0 and reach_um > _BEYOND_THE_SOMA * shape.soma_radius_um:
            shape.branches.append(link)
    return shape


def _outline_radius_um(points_um: np.ndarray, links: list[tuple[int, int]]) -> float:
    """Return the mean radius of a soma that is one thin closed line, and otherwise 0."""
    rows, uses = np.unique(np.array(links, int), return_counts=True)
    if len(rows) < _FEWEST_IN_AN_OUTLINE or uses.max() > 2:
        return 0
    places_um = points_um[:, :3]
    length_um = sum(np.linalg.norm(places_um[a] - places_um[b]) for a, b in links)
    gap_um = np.linalg.norm(np.subtract(*places_um[rows[uses == 1]]))
    radius_um = np.linalg.norm(places_um[rows] - places_um[rows].mean(axis=0), axis=1).mean()
    # A stack of cylinders runs one way, and is about as thick as it is long.
    is_closed, is_thin = gap_um < length_um / 2, np.median(points_um[rows, 3]) < radius_um
    return float(radius_um) if is_closed and is_thin else 0


def _parent_rows(path: Path, table: NumberTable) -> list[int]:
    """Return each row's parent as a row number, or -1 for the one root."""
    rows: dict[float, int] = {}
    for row, name in enumerate(table.values[:, 0]):
        if rows.setdefault(name, row) != row:
            raise FactoryError(
                f"{path}, line {table.lines[row]}: the id {name:.0f} is used twice. Renumber it."
            )
    parents = []
    for row, name in enumerate(table.values[:, 6]):
        if name > 0 and name not in rows:
            raise FactoryError(
                f"{path}, line {table.lines[row]}: its parent {name:.0f} is missing from the file."
            )
        parents.append(rows.get(name, -1))
    roots = [line for line, parent in zip(table.lines, parents, strict=True) if parent < 0]
    if len(roots) > 1:
        raise FactoryError(
            f"{path} has {len(roots)} roots (lines {listing(roots)}), so {len(roots) - 1} of its "
            "pieces are detached from the soma. Connect them to the tree, or remove them."
        )
    return parents


def _hang_from(root: int, parents: list[int], path: Path, table: NumberTable) -> list[list[int]]:
    """Return each row's children, with the tree turned so that `root` is its root."""
    neighbours: list[list[int]] = [[] for _ in parents]
    for row, parent in enumerate(parents):
        if parent >= 0:
            neighbours[row].append(parent)
            neighbours[parent].append(row)
    children: list[list[int]] = [[] for _ in parents]
    reached = np.zeros(len(parents), bool)
    reached[root] = True
    queue = [root]
    for row in queue:
        children[row] = [other for other in neighbours[row] if not reached[other]]
        reached[children[row]] = True
        queue += children[row]
    if min(parents) >= 0 or not reached.all():
        line = table.lines[reached.argmin()]
        raise FactoryError(f"{path}, line {line}: its parents form a loop. Break the loop.")
    return children


def _branches(
    stems: list[int], children: list[list[int]], types: np.ndarray, points_um: np.ndarray
) -> list[Branch]:
    """Cut the tree at forks and changes of type. The link from the soma to a stem is not cable."""
    branches: list[Branch] = []
    pending = [(stem, stem, -1) for stem in reversed(stems)]
    while pending:
        fork, first, parent = pending.pop()
        # A first point on top of the fork is how files give a branch its own starting radius.
        repeats = np.array_equal(points_um[fork, :3], points_um[first, :3])
        rows = [first] if repeats else [fork, first]
        while len(following := children[rows[-1]]) == 1 and types[following[0]] == types[first]:
            rows += following
        branch = Branch(points_um[rows], parent, int(types[first]))
        if branch.length_um > 0:  # Otherwise its children take its place.
            branches.append(branch)
            parent = len(branches) - 1
        pending += [(rows[-1], child, parent) for child in reversed(following)]
    return branches
