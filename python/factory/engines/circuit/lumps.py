"""Templates in which groups of segments are one compartment. Only the vector engine has them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from factory.engines.circuit.interface import Group
from factory.engines.program import Lumping, TemplateTree
from factory.engines.vector.lumping import Cable, lumped, shares_of_area


class Compartments(NamedTuple):
    """What the kernel takes for a cell's segments."""

    node: np.ndarray  # (compartments)
    of_segment: np.ndarray  # (segments)


def lumped_tree(tree: TemplateTree, lumping: Lumping) -> TemplateTree:
    nodes, no_ends = np.arange(len(tree.parent)), np.zeros((0, 3), int)
    whole = Cable(
        tree.parent, nodes, tree.kind, tree.inputs, np.zeros(0), tree.axial_us, [], [], no_ends
    )
    small, node = lumped(whole, tree.membranes, lumping), lumping.group[tree.node]
    segment = np.zeros(len(small.parent), int)
    segment[lumping.group] = tree.segment  # for a lump without membrane
    segment[node] = np.arange(len(node))
    return replace(
        tree, parent=small.parent, kind=small.kind, inputs=small.inputs, axial_us=small.axial_us,
        segment=segment, node=node,
    )  # fmt: skip


def node_voltages(tree: TemplateTree, segments_mv: np.ndarray) -> np.ndarray:
    """Extend (samples, segments) to (samples, nodes). The currents into a fork sum to zero."""
    nodes = len(tree.parent)
    coupling_us = np.zeros((nodes, nodes))
    coupling_us[np.arange(1, nodes), tree.parent[1:]] = tree.axial_us[1:]
    coupling_us += coupling_us.T
    forks = np.setdiff1d(np.arange(nodes), tree.node)
    among_forks_us = np.diag(coupling_us[forks].sum(axis=1)) - coupling_us[np.ix_(forks, forks)]
    shares = np.linalg.solve(among_forks_us, coupling_us[np.ix_(forks, tree.node)])
    nodes_mv = np.empty((len(segments_mv), nodes))
    nodes_mv[:, tree.node], nodes_mv[:, forks] = segments_mv, segments_mv @ shares.T
    return nodes_mv


def on_compartments(
    group: Group, tree: TemplateTree, area_um2: np.ndarray
) -> tuple[Group, Compartments]:
    """Move the synapses to their segments' lumps.

    A lump's current leaves its segments by area, and counts for the class that has most of it.
    """
    node, of_segment = np.unique(tree.node, return_inverse=True)
    segments, lumps = len(tree.node), len(node)
    if lumps == segments:
        return group, Compartments(tree.node, np.arange(segments))
    cell, segment, receptor = np.unravel_index(group.site, (len(group.cells), segments, 2))
    site = 2 * (cell * lumps + of_segment[segment]) + receptor

    shares = shares_of_area(of_segment, area_um2)
    weights = np.zeros((*group.weights.shape[:2], lumps))
    np.add.at(weights.T, of_segment, (group.weights * shares).T)
    by_class = np.zeros((len(group.cells), lumps, group.owner.max() + 1))
    np.add.at(by_class, (np.arange(len(group.cells))[:, None], of_segment, group.owner), shares)
    small = replace(group, site=site, weights=weights, owner=by_class.argmax(axis=2))
    return small, Compartments(node, of_segment)
