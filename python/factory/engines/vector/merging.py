"""Which nodes to lump: those of one membrane whose voltages move together in a pilot run.

This is Ward's clustering, kept to merges that leave a tree: of two neighbours, or of two nodes with
a neighbour in common. The second kind zips sister branches together from their fork outwards.
"""

import heapq
import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from factory.engines.program import BARE, KEPT, Lumping, Membranes
from factory.engines.vector.lumping import crossing_links, shares_of_area
from factory.engines.vector.tree import order_tree

# A fork has no area. It weighs this share of a usual segment, and so joins its nearest neighbour.
_BARE_WEIGHT = 0.05
# Bounds on a link's conductance, as a factor on those that it replaces. A fit beyond them comes
# from two lumps with nearly the same voltage, and then says little.
_WEAKEST, _STRONGEST = 1e-3, 10.0
_FIRST_NODES, _GROWTH = 8, 1.2
_LARGEST_SHARE = 0.8  # of the nodes; a larger cell would not be worth its error


class MergeOrder:
    """Every merge, from the most harmless on.

    Args:
        parent: (nodes): as in `Program`.
        axial_us: (nodes): the conductance of each one's link to its parent.
        products: (nodes, nodes): the mean product of each two voltages in the pilot run, in mV².
            Only differences between nodes count, so any common trace may have been taken away.
        apart: (nodes): differences in this count against a merge, as those in voltage do.
    """

    def __init__(
        self,
        parent: np.ndarray,
        axial_us: np.ndarray,
        membranes: Membranes,
        products: np.ndarray,
        apart: np.ndarray | None = None,
    ) -> None:
        self._parent, self._axial_us, self._products = parent, axial_us, products
        self._area_um2 = membranes.area_um2
        ranked = products if apart is None else products + np.outer(apart, apart)
        self._merges = _Clusters(parent, membranes, ranked).merge_all()

    def lumpings(self) -> Iterator[Lumping]:
        """Yield the cells that are worth trying, from the smallest."""
        nodes = len(self._parent)
        fewest, most = nodes - len(self._merges), int(_LARGEST_SHARE * nodes)
        size = max(fewest, min(_FIRST_NODES, most))
        while size < most:
            yield self._lumping(size)
            size = math.ceil(_GROWTH * size)
        if fewest <= most:
            yield self._lumping(most)

    def _lumping(self, nodes: int) -> Lumping:
        parent = self._parent
        label = np.arange(len(parent))
        for stays, goes in reversed(self._merges[: len(parent) - nodes]):
            label[goes] = label[stays]
        pairs = zip(label[1:].tolist(), label[parent[1:]].tolist(), strict=True)
        links = sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
        tree = order_tree(links, set(label.tolist()), int(label[0]))
        place = np.zeros(len(parent), np.int32)
        place[tree.nodes] = np.arange(nodes)
        group, parent_of_lump = place[label], np.array(tree.parent, np.int32)
        return Lumping(group, parent_of_lump, self._coupling(group, parent_of_lump))

    def _coupling(self, group: np.ndarray, parent_of_lump: np.ndarray) -> np.ndarray:
        """Each link gets the resistance that best gives, from the current that crossed it in the
        pilot run, the difference between the mean voltages of its two lumps."""
        parent, axial_us, lumps = self._parent, self._axial_us, len(parent_of_lump)
        crossing, link = crossing_links(parent, group, parent_of_lump)
        towards_link = np.where(group[crossing] == link, 1, -1) * axial_us[crossing]
        # Each of these holds weights on the nodes' voltages.
        current, mean = np.zeros((2, lumps, len(parent)))
        np.add.at(current, (link, parent[crossing]), towards_link)
        np.add.at(current, (link, crossing), -towards_link)
        mean[group, np.arange(len(parent))] = shares_of_area(group, self._area_um2)
        drop = mean[parent_of_lump] - mean
        with_current = current @ self._products
        with np.errstate(all="ignore"):
            fitted_us = (with_current * current).sum(axis=1) / (with_current * drop).sum(axis=1)
            coupling = fitted_us / np.bincount(link, axial_us[crossing], lumps)
        return np.clip(np.where(coupling > 0, coupling, _STRONGEST), _WEAKEST, _STRONGEST)


class _Clusters:
    def __init__(self, parents: np.ndarray, membranes: Membranes, products: np.ndarray) -> None:
        area_um2 = membranes.area_um2
        self._weight = np.where(area_um2 > 0, area_um2, _BARE_WEIGHT * np.median(area_um2))
        self._sort, self._products = membranes.sort.tolist(), products.copy()
        self._around: dict[int, set[int]] = {node: set() for node in range(len(area_um2))}
        for node, parent in enumerate(parents[1:].tolist(), 1):
            self._around[node].add(parent)
            self._around[parent].add(node)
        self._queue: list[tuple[float, int, int]] = []

    def merge_all(self) -> list[tuple[int, int]]:
        """Return, for each merge, the node that stays and the one that goes."""
        merges = []
        for node in self._around:
            self._offer_around(node)
        while self._queue:
            cost, a, b = heapq.heappop(self._queue)
            if self._may_merge(a, b) and cost == self._cost(a, b):  # or else it is out of date
                self._merge(a, b)
                merges.append((a, b))
        return merges

    def _may_merge(self, a: int, b: int) -> bool:
        sorts = {self._sort[a], self._sort[b]}
        are_left = a in self._around and b in self._around
        return are_left and KEPT not in sorts and len(sorts - {BARE}) < 2

    def _cost(self, a: int, b: int) -> float:
        """Return the variance of the voltage, by area, that a merge would lose."""
        weight, products = self._weight, self._products
        distance = products[a, a] - 2 * products[a, b] + products[b, b]
        return float(distance * weight[a] * weight[b] / (weight[a] + weight[b]))

    def _offer(self, a: int, b: int) -> None:
        a, b = sorted((a, b))
        if a != b and self._may_merge(a, b):
            heapq.heappush(self._queue, (self._cost(a, b), a, b))

    def _offer_around(self, node: int) -> None:
        for pair in combinations([node, *self._around[node]], 2):
            self._offer(*pair)

    def _merge(self, stays: int, goes: int) -> None:
        weight, products = self._weight, self._products
        share = weight[goes] / (weight[stays] + weight[goes])
        products[stays] += share * (products[goes] - products[stays])
        products[:, stays] += share * (products[:, goes] - products[:, stays])
        weight[stays] += weight[goes]
        if self._sort[stays] == BARE:
            self._sort[stays] = self._sort[goes]
        for other in self._around.pop(goes):
            self._around[other].remove(goes)
            if other != stays:
                self._around[other].add(stays)
                self._around[stays].add(other)
        self._offer_around(stays)
        for near in self._around[stays]:
            for far in self._around[near]:
                self._offer(stays, far)
