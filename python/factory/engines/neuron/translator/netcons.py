"""The NetCons that reach a cell's point processes, as a table for the kernel."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from neuron import h

from factory.cells.mechanisms import Library
from factory.engines.interface import Unsupported
from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.electrodes import is_silent, kind_of, point_processes
from factory.engines.neuron.cell.synapses import SynapseGroup
from factory.engines.neuron.cell.targets import Target
from factory.engines.neuron.own_events import read_weights
from factory.engines.neuron.translator.live_mechanism import code_of, live_mechanism
from factory.engines.neuron.translator.nmodl import find_all
from factory.engines.neuron.translator.snapshot import Compartment
from factory.engines.program import NOWHERE, OwnEventsAre, Wiring

_FROM_NO_VARIABLE = -1  # an answer of NetCon.preloc
_RANDOM = re.compile(r"rand|ran123|ran4", re.IGNORECASE)


def read_wiring(
    cell: Cell,
    library: Library | None,
    members: Sequence[Compartment | None],
    place_of_node: Mapping[int, int],
    targets: Sequence[Target],
    groups: Mapping[str, SynapseGroup],
) -> Wiring | None:
    """Return the connections, or None if nothing that the kernel runs gets events."""
    receivers = {}  # by point process: its member, and its place among that one's receivers
    starts_itself, prepares, width = set(), False, 1
    for number, member in enumerate(members):
        listening = [each for each in member.instances if each.gets_events] if member else []
        for place, instance in enumerate(listening):
            assert member
            process = member.processes[instance.tag][1]
            receivers[process] = number, place
            starts_itself |= {process} if instance.live.sends_at_start else set()
            width = max(width, len(instance.mechanism.net_receive.parameters))
            prepares |= bool(find_all(instance.mechanism.net_receive, "INITIAL_BLOCK"))
    if not receivers:
        return None
    if len(h.List("PatternStim")):
        raise Unsupported("the model's PatternStim, which sends spikes by their cells' numbers")

    netcons = list(h.List("NetCon"))
    chosen = [each for each in netcons if each.active() and each.syn() in receivers]
    sources = _open_loop_sources(chosen, netcons, library)
    ends = [(*receivers[each.syn()], _watched(each, place_of_node)) for each in chosen]
    triggers = [(each.threshold, each.delay) for each in chosen]
    row_of = {each: row for row, each in enumerate(chosen)}

    # An event that a process has sent itself carries the numbers of the NetCon that caused it.
    # NEURON's queue does not tell which that was. One from INITIAL has none, and gets a spare.
    leading_to: dict[Any, list[int]] = {}
    for row, each in enumerate(chosen):
        leading_to.setdefault(each.syn(), []).append(row)
    for process in (process for process in receivers if process in starts_itself):
        leading_to[process] = [len(ends)]
        ends.append((*receivers[process], NOWHERE))
        triggers.append((0, 0))

    def rows(objects: Sequence[Any]) -> np.ndarray:
        return np.array([row_of.get(each, NOWHERE) for each in objects], int)

    of_the_recipe = {each for group in groups.values() for each in group.connections}
    is_random = any(_is_random(source, library) for source in sources)
    reaches_a_source = any(
        NOWHERE in rows(target.places) if target.scope == "weight" else sources & {*target.places}
        for target in targets
    )
    if starts_itself or prepares or reaches_a_source:
        own_events = OwnEventsAre.OF_THE_ROW
    elif is_random:
        only_netstims = all(kind_of(source) == "NetStim" for source in sources)
        own_events = OwnEventsAre.OF_THE_SEED if only_netstims else OwnEventsAre.OF_THE_ROW
    else:
        own_events = OwnEventsAre.ABSENT if of_the_recipe >= {*chosen} else OwnEventsAre.FIXED
    return Wiring(
        np.array(ends, np.int32),
        np.array(triggers, float),
        rows(netcons),
        [leading_to.get(process, []) for process in point_processes(cell)],
        width,
        read_weights(),
        [(t.column, t.rule, rows(t.places)) for t in targets if t.scope == "weight"],
        [(group.keys, rows(group.connections)) for group in groups.values()],
        own_events,
    )


def _watched(connection: Any, place_of_node: Mapping[int, int]) -> int:
    """Return the node whose threshold crossings a NetCon carries."""
    if not _has_a_threshold(connection):
        return NOWHERE
    if (segment := connection.preseg()) is None:
        raise Unsupported(f"{connection.hname()}, which watches a variable other than a voltage")
    if segment.node_index() not in place_of_node:
        raise Unsupported(f"{connection.hname()}, which brings the spikes of another cell")
    return place_of_node[segment.node_index()]


def _has_a_threshold(connection: Any) -> bool:
    if connection.pre() is not None or connection.preloc() == _FROM_NO_VARIABLE:
        return False
    h.pop_section()  # which preloc has pushed
    return True


def watched_nodes() -> set[int]:
    segments = (each.preseg() for each in h.List("NetCon") if each.syn() is not None)
    return {segment.node_index() for segment in segments if segment is not None}


def _open_loop_sources(chosen: list[Any], netcons: list[Any], library: Library | None) -> set[Any]:
    """Return the NetCons' sources. NEURON plays them ahead, so none may hear the cell."""
    leading_to: dict[Any, list[Any]] = {}
    for each in netcons:
        leading_to.setdefault(each.syn(), []).append(each)
    sources = list({each.pre() for each in chosen} - {None})
    known = set(sources)
    for source in sources:
        inputs = [each for each in leading_to.get(source, []) if each.active()]
        if any(map(_has_a_threshold, inputs)) or (source.has_loc() and _senses(source, library)):
            raise Unsupported(
                f"{source.hname()}, whose spikes both depend on the cell and come back to it"
            )
        sources += {each.pre() for each in inputs} - known - {None}
        known.update(sources)
    return known


def _senses(source: Any, library: Library | None) -> bool:
    if is_silent(source):
        return True
    live = live_mechanism(kind_of(source), library)
    return live.may_act or live.needs_membrane or "v" in live.named


def _is_random(source: Any, library: Library | None) -> bool:
    if kind_of(source) == "NetStim":
        return source.noise > 0
    return bool(_RANDOM.search(code_of(kind_of(source), library)))
