"""From live NEURON cells to a program for the vector engine. Runs in the NEURON process."""

from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path

import neuron
import numpy as np
from neuron import h

from factory.cells.live.cell import Cell, Segment
from factory.cells.live.targets import Target
from factory.cells.mechanisms import Library, by_mechanism, mod_files_in
from factory.engines.experiment import Experiment, Unsupported
from factory.engines.vector.emit import (
    emit_group_kernel,
    emit_kernel,
    node_inputs,
    parameter_leaf_name,
)
from factory.engines.vector.expression import ZERO, Varies, constant, leaf, walk
from factory.engines.vector.membrane import TIME, Membrane, Outcome, Values, build_membrane
from factory.engines.vector.nmodl import Mechanism, parse_mechanism
from factory.engines.vector.program import (
    Cables,
    NetworkProgram,
    Program,
    RowInput,
    Started,
    TemplateTree,
)
from factory.engines.vector.snapshot import Compartment, read_compartments, read_globals, read_links
from factory.engines.vector.tree import Tree, order_tree

_NEURONS_OWN = Path(neuron.__file__).parent / ".data/share/modfile"  # pas and hh
_NO_MEMBRANE = Membrane(Outcome({}, ZERO, ZERO), Outcome({}, ZERO, ZERO), None)


def translate(
    cell: Cell,
    library: Library | None,
    targets: list[Target],
    electrodes: list[Segment],
    sites: list[Segment],
    experiment: Experiment,
    weights: np.ndarray,
    started: Started | None = None,
) -> Program:
    """`weights` is (contacts, segments)."""
    compartments = read_compartments(cell, has_started=started is not None)
    instruments = [segment.node_index() for segment in electrodes + sites]
    tree = order_tree(read_links(cell), {*compartments, *instruments}, instruments[0])
    place = {node: index for index, node in enumerate(tree.nodes)}
    if not place.keys() >= set(instruments):
        raise Unsupported("sites on sections that are not connected")

    nodes = [compartments.get(node) for node in tree.nodes]
    segments = np.array(_segment_of_nodes(cell, tree))
    if started:
        nodes = [
            _with_started(node, started, int(own))
            for node, own in zip(nodes, segments, strict=True)
        ]
    membranes, kind, inputs = _fuse(nodes, cell, library, targets, started)
    steps = [x for m in membranes for x in (*m.step.states.values(), m.step.drive_na)]
    if started and h.t and TIME in walk(steps):
        raise Unsupported(f"a mechanism that reads the clock, which init() leaves at {h.t:g} ms")
    return Program(
        emit_kernel(membranes, inputs.shape[1], len(experiment.parameters)),
        np.array(tree.parent, np.int32),
        kind,
        inputs,
        _cables(cell, tree, targets),
        [-1 if cell.driven else place[segment.node_index()] for segment in electrodes],
        [place[segment.node_index()] for segment in sites],
        h.v_init,
        sum(1e-5 * c.values["cm"] * c.values["area"] for c in compartments.values()),
        weights[:, segments],
        _row_inputs(membranes, kind, segments) if started else [],
    )


def _with_started(node: Compartment | None, started: Started, segment: int) -> Compartment | None:
    """With the voltage and the arrays too."""
    if node is None:
        return None
    own = {name: float(values[segment]) for name, values in started.values.items()}
    return replace(node, values={k: v for k, v in own.items() if not np.isnan(v)} | node.values)


def _row_inputs(
    membranes: list[Membrane], kind: np.ndarray, segments: np.ndarray
) -> list[RowInput]:
    found = [RowInput("v", np.arange(len(kind)), segments, None)]
    for number, membrane in enumerate(membranes):
        nodes = np.flatnonzero(kind == number)
        found += [
            RowInput(x.name, nodes, segments[nodes], slot)
            for slot, x in enumerate(node_inputs(membrane))
            if Varies.ROW in x.varies
        ]
    return found


def translate_network(cells: list[Cell], library: Library) -> NetworkProgram:
    """A value that differs between the cells becomes an input, so that they can share code."""
    trees, nodes = [], list[Compartment | None]()
    for cell in cells:
        compartments = read_compartments(cell)
        trees.append(order_tree(read_links(cell), set(compartments), next(iter(compartments))))
        nodes += map(compartments.get, trees[-1].nodes)
    membranes, kind, inputs = _fuse(nodes, cells[0], library, [])
    found, first = [], 0
    for cell, tree in zip(cells, trees, strict=True):
        own, place = slice(first, first := first + len(tree.nodes)), dict(zip(tree.nodes, count()))
        found.append(
            TemplateTree(
                np.array(tree.parent),
                kind[own],
                inputs[own],
                _cables(cell, tree, []).conductance_us(np.zeros((1, 0)), len(place))[0],
                np.array(_segment_of_nodes(cell, tree)),
                np.array([place[s.node_index()] for section in cell.sections for s in section]),
            )
        )
    return NetworkProgram(emit_group_kernel(membranes, inputs.shape[1]), found)


def _fuse(
    nodes: list[Compartment | None],
    cell: Cell,
    library: Library | None,
    targets: list[Target],
    started: Started | None = None,
) -> tuple[list[Membrane], np.ndarray, np.ndarray]:
    """The membranes; and for each node, which of them it has and its inputs."""
    # Nodes share code when they have the same mechanisms and the same parameters reach them.
    reach = [set(t.sections if t.scope != "section" else ()) for t in targets]
    groups: dict[tuple | None, list[int]] = {}
    for index, found in enumerate(nodes):
        key = None
        if found:
            reached = tuple(i for i, sections in enumerate(reach) if found.section in sections)
            key = found.mechanisms, found.ions, reached
        groups.setdefault(key, []).append(index)

    membranes, columns = [], []
    for key, indices in groups.items():
        if key is None:
            membranes.append(_NO_MEMBRANE)
            columns.append(np.empty((len(indices), 0)))
            continue
        members = [found for index in indices if (found := nodes[index])]
        membrane = build_membrane(
            [_mechanism(name, library) for name in key[0]],
            list(key[1]),
            _values(members, [targets[i] for i in key[2]], started),
            h.v_init,
            None if cell.recorded == "v" else cell.recorded,
            cell.driven,
            has_started=started is not None,
        )
        names = [x.name for x in node_inputs(membrane)]
        membranes.append(membrane)
        columns.append(np.array([[member.values[name] for name in names] for member in members]))

    kind = np.zeros(len(nodes), np.int32)
    inputs = np.zeros((len(nodes), max(values.shape[1] for values in columns)))
    for number, (indices, values) in enumerate(zip(groups.values(), columns, strict=True)):
        kind[indices], inputs[indices, : values.shape[1]] = number, values
    return membranes, kind, inputs


def _segment_of_nodes(cell: Cell, tree: Tree) -> list[int]:
    segments = (segment for section in cell.sections for segment in section)
    own = {segment.node_index(): number for number, segment in enumerate(segments)}
    numbers: list[int] = []
    for node, parent in zip(tree.nodes, tree.parent, strict=True):
        # No current leaves a bare node, so any segment will do. A neighbour cancels best.
        numbers.append(own.get(node, numbers[parent] if numbers else 0))
    return numbers


@cache
def _mechanism(name: str, library: Library | None) -> Mechanism:
    if library and (path := library.sources().get(name)):
        return parse_mechanism(name, path, library.constants(path))
    if path := by_mechanism(mod_files_in(_NEURONS_OWN)).get(name):
        return parse_mechanism(name, path, {})
    if name == "extracellular":
        raise Unsupported("NEURON's extracellular mechanism, which adds layers to the cable")
    raise Unsupported(f"the mechanism {name}, whose .mod file is not among the cell's")


def _values(members: list[Compartment], targets: list[Target], started: Started | None) -> Values:
    """A value that all the members share becomes a constant, which then folds into the code."""
    values = {name: constant(value) for name, value in read_globals(members[0]).items()}
    for name, first in members[0].values.items():
        uniform = all(member.values[name] == first for member in members)
        values[name] = constant(first) if uniform else leaf(name, Varies.NODE)
    # A parameter's effect on its own targets is known, and as a formula costs less.
    for name in (
        (started.varying & values.keys()) - {t.variable for t in targets} if started else ()
    ):
        values[name] = leaf(name, Varies.NODE | Varies.ROW)
    for target in targets:
        parameter = leaf(parameter_leaf_name(target.column), Varies.ROW)
        values[target.variable] = target.rule.applied(values[target.variable], parameter)
    return values


def _cables(cell: Cell, tree: Tree, targets: list[Target]) -> Cables:
    number = {section: index for index, section in enumerate(cell.sections)}
    pieces = [(node, *piece) for node, link in enumerate(tree.links) for piece in link]
    nodes, sections, resistances_mohm = np.array(pieces).reshape(-1, 3).T
    return Cables(
        np.array([section.Ra for section in cell.sections]),
        [
            (target.column, target.rule, np.array([number[s] for s in target.sections]))
            for target in targets
            if target.scope == "section"
        ],
        nodes.astype(int),
        sections.astype(int),
        resistances_mohm,
    )
