"""The translation of live NEURON cells into a program, in a fork of NEURON's process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from neuron import h

from factory.cells.mechanisms import Library
from factory.engines.interface import Unsupported
from factory.engines.neuron.cell.cell import Cell, Segment, segments_of
from factory.engines.neuron.cell.electrodes import obsolete_stimuli
from factory.engines.neuron.cell.synapses import SynapseGroup
from factory.engines.neuron.cell.targets import Target
from factory.engines.neuron.own_start import OwnStart
from factory.engines.neuron.translator.emit import (
    emit_group_kernel,
    emit_kernel,
    node_inputs,
    parameter_leaf_name,
)
from factory.engines.neuron.translator.expression import Varies, draws_in, leaf, walk
from factory.engines.neuron.translator.members import Members, fuse
from factory.engines.neuron.translator.membrane import Membrane
from factory.engines.neuron.translator.netcons import read_wiring, watched_nodes
from factory.engines.neuron.translator.node import TIME
from factory.engines.neuron.translator.slow_gates import FEWEST_NODES, with_slow_gates
from factory.engines.neuron.translator.snapshot import Compartment, read_compartments, read_links
from factory.engines.program import (
    BARE,
    KEPT,
    NOWHERE,
    Cables,
    CircuitProgram,
    Membranes,
    Program,
    RowInput,
    TemplateTree,
)
from factory.engines.vector.tree import Tree, order_tree

# Some init()s wind the clock back by years to settle a cell, and leave it there. Mechanisms read
# it in float32, which beyond this no longer tells one step from the next.
_LATEST_CLOCK_MS = 1e5
_CORNERS = 64  # of the prior, at which a gate must be slow: all those of its few parameters


@dataclass(frozen=True)
class WiredCell:
    """A live cell, with all that an experiment has attached to it."""

    cell: Cell
    library: Library | None
    parameters: int
    targets: list[Target]
    electrodes: list[Segment]
    sites: list[Segment]
    synapses: Mapping[str, SynapseGroup]
    contact_weights: np.ndarray  # (contacts, segments)


def translate(rig: WiredCell, started: OwnStart | None) -> Program:
    cell = rig.cell
    # Without an init() of its own to run, the engine never sees what a handler does.
    if len(h.List("FInitializeHandler")) and not started:
        raise Unsupported("the model's FInitializeHandler")
    if stimuli := obsolete_stimuli():
        raise Unsupported(
            f"the model's {stimuli[0]}(), which is a stimulus of NEURON's oldest kind"
        )
    membranes, beside = read_compartments(cell, rig.library)
    instruments = [segment.node_index() for segment in rig.electrodes + rig.sites]
    observed = {*instruments, *watched_nodes()}
    needed = {*membranes, *observed, *(each.node for each in beside)}
    needed |= {n for each in (*membranes.values(), *beside) for n in each.pointed_nodes.values()}
    tree = order_tree(read_links(cell), needed, instruments[0])
    place = dict(zip(tree.nodes, count()))
    if not place.keys() >= set(instruments):
        raise Unsupported("sites on sections that are not connected")

    segments = np.array(_segment_of_nodes(cell, tree))
    segment_of_node = dict(zip(tree.nodes, segments.tolist(), strict=True))
    compartments = [*map(membranes.get, tree.nodes), *(c for c in beside if c.node in place)]
    compartments = [each and _with_places(each, place) for each in compartments]
    if started:
        voltages_mv = started.gauge.read()["v"]  # all else was read from the started cell already
        for each in filter(None, compartments):
            each.values["v"] = voltages_mv[segment_of_node[each.node]]
    members = fuse(compartments, cell, rig.targets, started.varying if started else ())
    if len(rig.contact_weights):
        _refuse_electrodes(members)
    wiring = read_wiring(cell, rig.library, members.compartments, place, rig.targets, rig.synapses)

    steps = [x for membrane in members.membranes for stage in membrane.steps for x in stage.results]
    reads_clock = TIME in walk(steps)
    clock_ms = h.t if started else 0.0
    if reads_clock and abs(clock_ms) > _LATEST_CLOCK_MS:
        raise Unsupported(f"a mechanism that reads the clock, which init() leaves at {h.t:g} ms")
    nodes, extras = np.arange(len(place)), members.compartments[len(place) :]
    first_voltages = RowInput("v", nodes, segments, None)
    return Program(
        source=emit_kernel(_with_slow_gates(members, rig), members.inputs.shape[1], rig.parameters),
        parent=np.array(tree.parent, np.int32),
        node=np.array([*nodes, *(place[each.node] for each in extras if each)], np.int32),
        kind=members.kind,
        inputs=members.inputs,
        cables=_cables(cell, tree, rig.targets),
        electrodes=[-1 if cell.driven else place[each.node_index()] for each in rig.electrodes],
        probes=[place[segment.node_index()] for segment in rig.sites],
        v_init_mv=h.v_init,
        capacitance_nf=sum(1e-5 * c.values["cm"] * c.values["area"] for c in membranes.values()),
        weights=rig.contact_weights[:, segments],
        row_inputs=[first_voltages, *members.row_inputs(segment_of_node)] if started else [],
        changes_shape=any(target.scope == "shape" for target in rig.targets),
        clock_ms=clock_ms if reads_clock or wiring else None,
        wiring=wiring,
        random_mechanisms=members.random_mechanisms(),
        membranes=_membranes(members, tree, rig, observed),
    )


def translate_circuit(cells: list[Cell], library: Library) -> CircuitProgram:
    """Translate cells into one kernel, to which the values that differ are inputs."""
    trees, compartments = [], list[Compartment | None]()
    for cell in cells:
        membranes, beside = read_compartments(cell, library)
        if beside:
            raise Unsupported("a cell with point processes of its own")
        trees.append(order_tree(read_links(cell), set(membranes), next(iter(membranes))))
        compartments += map(membranes.get, trees[-1].nodes)
    members = fuse(compartments, cells[0], [])
    if any(membrane.conduct for membrane in members.membranes):
        raise Unsupported("a cell with point processes or POINTERs of its own")
    is_random = np.array([bool(draws_in(membrane.results)) for membrane in members.membranes])
    areas_um2 = np.array([each.values["area"] if each else 0.0 for each in members.compartments])
    found, first = [], 0
    for cell, tree in zip(cells, trees, strict=True):
        own, place = slice(first, first := first + len(tree.nodes)), dict(zip(tree.nodes, count()))
        cables = _cables(cell, tree, [])
        sort = np.where(areas_um2[own] > 0, members.kind[own], BARE)
        found.append(
            TemplateTree(
                np.array(tree.parent),
                members.kind[own],
                members.inputs[own],
                cables.conductance_us(cables.piece_mohm[None], len(place))[0],
                np.array(_segment_of_nodes(cell, tree)),
                np.array([place[s.node_index()] for s in segments_of(cell.sections)]),
                Membranes(areas_um2[own], _area_slots(members), sort, have_pointers=False),
                bool(is_random[members.kind[own]].any()),
            )
        )
    return CircuitProgram(emit_group_kernel(members.membranes, members.inputs.shape[1]), found)


def _with_slow_gates(members: Members, rig: WiredCell) -> list[Membrane]:
    """Slow gates down, but not at an electrode, where no cable would smooth their ripple."""
    stimulated = {segment.node_index() for segment in rig.electrodes}
    random = np.random.default_rng(0)
    corners = {
        leaf(parameter_leaf_name(target.column), Varies.ROW): random.choice(
            [target.rule.low, target.rule.high], _CORNERS
        )
        for target in rig.targets
    }
    found = []
    for kind, membrane in enumerate(members.membranes):
        own = (members.compartments[member] for member in np.flatnonzero(members.kind == kind))
        nodes = {each.node for each in own if each and each.is_membrane}
        is_worth_it = len(nodes) >= FEWEST_NODES and nodes.isdisjoint(stimulated)
        found.append(with_slow_gates(membrane, corners) if is_worth_it else membrane)
    return found


def _membranes(members: Members, tree: Tree, rig: WiredCell, observed: set[int]) -> Membranes:
    everything = list(filter(None, members.compartments))
    kept = observed | {each.node for each in everything if each.processes}
    # These change the links, and so leave no mark on a node's kind.
    reaches = [set(each.places) for each in rig.targets if each.scope in ("section", "shape")]
    sorts, area_um2, sort = dict[tuple, int](), [], []
    for node, kind, each in zip(tree.nodes, members.kind, members.compartments, strict=False):
        area_um2.append(each.values["area"] if each else 0.0)
        if node in kept or not each:
            sort.append(KEPT if node in kept else BARE)
        else:
            key = kind, *(each.section in sections for sections in reaches)
            sort.append(sorts.setdefault(key, len(sorts)))
    have_pointers = any(each.pointed_nodes for each in everything)
    return Membranes(np.array(area_um2), _area_slots(members), np.array(sort), have_pointers)


def _area_slots(members: Members) -> np.ndarray:
    names = ([x.name for x in node_inputs(membrane)] for membrane in members.membranes)
    return np.array([own.index("area") if "area" in own else NOWHERE for own in names])


def _with_places(compartment: Compartment, place: Mapping[int, int]) -> Compartment:
    """A POINTER to a voltage gets its node's place in the tree as its value."""
    if not place.keys() >= set(compartment.pointed_nodes.values()):
        raise Unsupported(f"a POINTER from {compartment.section.name()} to another cell")
    places = {name: float(place[node]) for name, node in compartment.pointed_nodes.items()}
    return replace(compartment, values=compartment.values | places)


def _refuse_electrodes(members: Members) -> None:
    """The kernel takes all that enters a node for membrane current, but for the stimulus."""
    for compartment in filter(None, members.compartments):
        for instance in compartment.instances:
            if instance.mechanism.is_electrode:
                raise Unsupported(
                    f"the model's own {instance.mechanism.name} beside record.contacts"
                )


def _segment_of_nodes(cell: Cell, tree: Tree) -> list[int]:
    own = {each.node_index(): number for number, each in enumerate(segments_of(cell.sections))}
    numbers: list[int] = []
    for node, parent in zip(tree.nodes, tree.parent, strict=True):
        # No current leaves a bare node, so any segment will do. A neighbour cancels best.
        numbers.append(own.get(node, numbers[parent] if numbers else 0))
    return numbers


def _cables(cell: Cell, tree: Tree, targets: Sequence[Target]) -> Cables:
    number, links = dict(zip(cell.sections, count())), cell.links()
    nodes = np.full(len(links), NOWHERE)
    for node, pieces in enumerate(tree.links):
        nodes[pieces] = node
    return Cables(
        np.array([section.Ra for section in cell.sections]),
        [
            (target.column, target.rule, np.array([number[s] for s in target.places]))
            for target in targets
            if target.scope == "section"
        ],
        nodes,
        np.array([section for section, _, _ in links]),
        np.array([far.ri() for _, _, far in links]),
    )
