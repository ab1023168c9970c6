"""Compartments with the same mechanisms, as one membrane and a table of what differs among them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from neuron import h

from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.gauge import POINT
from factory.engines.neuron.cell.targets import Target
from factory.engines.neuron.translator.emit import node_inputs, parameter_leaf_name
from factory.engines.neuron.translator.expression import ZERO, Varies, constant, draws_in, leaf
from factory.engines.neuron.translator.membrane import NO_MEMBRANE, Membrane, build_membrane
from factory.engines.neuron.translator.node import Values
from factory.engines.neuron.translator.snapshot import Compartment, read_globals
from factory.engines.program import RowInput

Reach = tuple[tuple[int, str], ...]  # a target's place, and the value that it changes

# These are never folded into the code. So cells that differ only in shape share a compiled kernel,
# and so does a lumped cell.
_OF_THE_SHAPE = ("area", "diam")


@dataclass(frozen=True)
class Members:
    compartments: list[Compartment | None]  # None for a node without membrane
    membranes: list[Membrane]
    kind: np.ndarray  # (members): which of the membranes
    inputs: np.ndarray  # (members, values)

    def random_mechanisms(self) -> list[str]:
        """Name the mechanisms that can draw, in the membranes whose results depend on a draw."""
        drawing = [n for n, membrane in enumerate(self.membranes) if draws_in(membrane.results)]
        firsts = (self.compartments[int(np.argmax(self.kind == number))] for number in drawing)
        lives = {instance.live for each in firsts if each for instance in each.instances}
        return sorted(live.mechanism.name for live in lives if live.has_drawn)

    def row_inputs(self, segment_of_node: dict[int, int]) -> list[RowInput]:
        found = []
        for number, membrane in enumerate(self.membranes):
            members = np.flatnonzero(self.kind == number)
            own = [each for member in members if (each := self.compartments[member])]
            for slot, x in enumerate(node_inputs(membrane)):
                if Varies.ROW in x.varies:
                    places = [_place_in_gauge(each, x.name, segment_of_node) for each in own]
                    found.append(RowInput(_name_in_gauge(x.name), members, np.array(places), slot))
        return found


def fuse(
    compartments: Sequence[Compartment | None],
    cell: Cell,
    targets: Sequence[Target],
    varying: Collection[str] = (),
) -> Members:
    """Group compartments into membranes, without point processes that never give a current.

    `varying` names what the model's own init() makes differ from row to row.
    """
    # Compartments share code when they have the same mechanisms and parameters reach the same ones.
    places = [set(target.places) for target in targets]
    groups: dict[tuple | None, list[int]] = {}
    for index, each in enumerate(compartments):
        key: tuple | None = None
        if each:
            key = each.instances, each.ions, each.is_membrane, _reach(each, targets, places)
        groups.setdefault(key, []).append(index)

    membranes: list[Membrane] = []
    kinds, inputs = dict[int, int](), dict[int, list[float]]()
    for key, indices in sorted(groups.items(), key=lambda group: _name_of(group[0])):
        membrane, own = NO_MEMBRANE, [each for index in indices if (each := compartments[index])]
        if key:
            is_membrane = key[2]
            membrane = build_membrane(
                own[0].instances,
                own[0].ions,
                _values(own, [(targets[place], name) for place, name in key[3]], varying),
                h.v_init,
                cell.recorded if is_membrane and cell.recorded != "v" else None,
                cell.driven if is_membrane else None,
            )
        if membrane.adds and membrane.conduct and membrane.conduct.currents == (ZERO, ZERO):
            continue
        names = [x.name for x in node_inputs(membrane)]
        for index in indices:
            each = compartments[index]
            kinds[index] = len(membranes)
            inputs[index] = [each.values[name] for name in names] if each else []
        membranes.append(membrane)

    kept = sorted(kinds)
    table = np.zeros((len(kept), max(map(len, inputs.values()))))
    for row, index in zip(table, kept, strict=True):
        row[: len(inputs[index])] = inputs[index]
    kind = np.array([kinds[index] for index in kept], np.int32)
    return Members([compartments[index] for index in kept], membranes, kind, table)


def _name_of(key: tuple | None) -> str:
    """Return a sort key for membranes that does not depend on the cell's shape."""
    if not key:
        return ""
    instances, _, is_membrane, reach = key
    # Point processes come last, since they add to the currents of their nodes' membranes.
    return repr((not is_membrane, [instance.mechanism.name for instance in instances], reach))


def _reach(compartment: Compartment, targets: Sequence[Target], places: list[set]) -> Reach:
    found = []
    for number, (target, own) in enumerate(zip(targets, places, strict=True)):
        if target.scope == "point":
            found += [
                (number, instance.key(target.variable))
                for instance in compartment.instances
                if instance.tag and compartment.processes[instance.tag][1] in own
            ]
        elif target.scope == "global":
            owners = [f"_{instance.mechanism.name}" for instance in compartment.instances]
            if target.variable.endswith(tuple(owners)):
                found.append((number, target.variable))
        elif target.scope == "segment" and compartment.is_membrane and compartment.section in own:
            found.append((number, target.variable))
    return tuple(found)


def _values(
    compartments: list[Compartment], reached: list[tuple[Target, str]], varying: Collection[str]
) -> Values:
    """A value that all the compartments share becomes a constant, which folds into the code."""
    values = {name: constant(value) for name, value in read_globals(compartments[0]).items()}
    for name, first in compartments[0].values.items():
        uniform = all(each.values[name] == first for each in compartments)
        uniform &= name not in _OF_THE_SHAPE
        values[name] = constant(first) if uniform else leaf(name, Varies.NODE)
    # A parameter's effect on its own targets is known, and as a formula costs less.
    for name in values.keys() - {name for _, name in reached}:
        if _name_in_gauge(name) in varying:
            values[name] = leaf(name, Varies.NODE | Varies.ROW)
            for each in compartments:
                each.values.setdefault(name, 0.0)  # a GLOBAL; each row brings its own
    for target, name in reached:
        parameter = leaf(parameter_leaf_name(target.column), Varies.ROW)
        if name in values:
            values[name] = target.rule.applied(values[name], parameter)
    return values


def _name_in_gauge(name: str) -> str:
    return "".join(name.partition(POINT)[:2])


def _place_in_gauge(compartment: Compartment, name: str, segment_of_node: dict[int, int]) -> int:
    if POINT in name:
        return compartment.processes[name[name.index(POINT) :]][0]
    return segment_of_node[compartment.node]
