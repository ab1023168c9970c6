"""A cell's arrays for the kernel, and those of a smaller cell in which groups of nodes are one.

The kernel's code is the same for both. It applies each parameter to a lump's mean value as it did
to each segment's, so the parameters keep their meaning.
"""

from dataclasses import dataclass

import numpy as np

from factory.engines.program import NOWHERE, Lumping, Membranes


@dataclass(frozen=True)
class Cable:
    """A `Program`'s arrays. The inputs and conductances may have the rows as a first axis."""

    parent: np.ndarray
    node: np.ndarray
    kind: np.ndarray
    inputs: np.ndarray
    start_mv: np.ndarray  # (rows, nodes), or empty
    axial_us: np.ndarray
    electrodes: list[int]
    probes: list[int]
    ends: np.ndarray  # as in `Wiring`


def lumped(cable: Cable, membranes: Membranes, lumping: Lumping) -> Cable:
    """A lump has the sum of its nodes' areas, and the mean by area of their other values."""
    group, nodes, lumps = lumping.group, len(cable.parent), len(lumping.parent)
    shares = shares_of_area(group, membranes.area_um2)
    kind = np.zeros(lumps, np.int32)
    by_share = np.argsort(shares)  # so that a membrane, if the lump has any, is assigned last
    kind[group[by_share]] = cable.kind[by_share]

    own = cable.inputs[..., :nodes, :]
    inputs = _sums(own * shares[:, None], group, lumps, axis=-2)
    areas = _sums(own, group, lumps, axis=-2)
    is_area = membranes.area_slot[kind][:, None] == np.arange(own.shape[-1])
    inputs = np.concatenate([np.where(is_area, areas, inputs), cable.inputs[..., nodes:, :]], -2)

    crossing, link = crossing_links(cable.parent, group, lumping.parent)
    axial_us = lumping.coupling * _sums(cable.axial_us[..., crossing], link, lumps, axis=-1)
    start_mv = cable.start_mv
    if start_mv.size:
        start_mv = _sums(start_mv * shares, group, lumps, axis=-1)

    member = np.append(group, lumps + np.arange(len(cable.node) - nodes))
    ends = cable.ends.copy()
    ends[:, 0] = member[ends[:, 0]]
    ends[:, 2] = np.where(ends[:, 2] == NOWHERE, NOWHERE, group[ends[:, 2]])
    return Cable(
        lumping.parent,
        np.append(np.arange(lumps), group[cable.node[nodes:]]),
        np.append(kind, cable.kind[nodes:]),
        inputs,
        start_mv,
        axial_us,
        group[cable.electrodes].tolist(),
        group[cable.probes].tolist(),
        ends,
    )


def shares_of_area(group: np.ndarray, area_um2: np.ndarray) -> np.ndarray:
    """Return each node's share of its lump. In a lump without membrane, all count alike."""
    weights = np.where(np.bincount(group, area_um2)[group] > 0, area_um2, 1.0)
    return weights / np.bincount(group, weights)[group]


def crossing_links(
    parent: np.ndarray, group: np.ndarray, parent_of_lump: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes whose parent is in another lump, and the lump that owns each link."""
    crossing = 1 + np.flatnonzero(group[1:] != group[parent[1:]])
    near, far = group[parent[crossing]], group[crossing]
    return crossing, np.where(parent_of_lump[far] == near, far, near)  # the root may have moved


def _sums(values: np.ndarray, group: np.ndarray, groups: int, axis: int) -> np.ndarray:
    """Sum in a fixed order, unlike a matrix product, so that no row depends on another."""
    along = np.moveaxis(values, axis, 0)
    sums = np.zeros((groups, *along.shape[1:]))
    np.add.at(sums, group, along)
    return np.moveaxis(sums, 0, axis)
