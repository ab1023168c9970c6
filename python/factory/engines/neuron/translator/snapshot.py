"""The live NEURON cell as plain data. Every number comes from NEURON; none is assumed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from neuron import h

from factory.cells.mechanisms import Library
from factory.engines.interface import Unsupported
from factory.engines.neuron.cell.cell import Cell, Section, Segment, mechanisms_in
from factory.engines.neuron.cell.electrodes import PointProcess, is_silent, kind_of, point_processes
from factory.engines.neuron.cell.gauge import POINT, references
from factory.engines.neuron.translator.live_mechanism import LiveMechanism, live_mechanism, rank_of
from factory.engines.neuron.translator.node import Instance, IonPool


@dataclass(frozen=True)
class Compartment:
    """What the kernel advances as one: a segment's membrane, or a point process beside it."""

    node: int  # NEURON's index
    section: Section
    instances: tuple[Instance, ...]  # in NEURON's order
    ions: tuple[IonPool, ...]
    values: dict[str, float]  # by hoc name
    # By tag: the place of a point process among the cell's, and the object.
    processes: dict[str, tuple[int, PointProcess]] = field(default_factory=dict)
    pointed_nodes: dict[str, int] = field(default_factory=dict)  # by the name of a POINTER's value

    @property
    def is_membrane(self) -> bool:
        return "cm" in self.values


def read_links(cell: Cell) -> list[tuple[int, int]]:
    return [(near.node_index(), far.node_index()) for _, near, far in cell.links()]


def read_compartments(
    cell: Cell, library: Library | None
) -> tuple[dict[int, Compartment], list[Compartment]]:
    """Return the membranes by node, and the point processes that only add a current."""
    if len(h.List("LinearMechanism")):
        raise Unsupported("the model's LinearMechanism")
    membranes = {}
    for section in cell.sections:
        inserted = sorted(mechanisms_in(section(0.5)), key=rank_of)
        ions = tuple(
            IonPool(
                name.removesuffix("_ion"), h.ion_charge(name), int(h.ion_style(name, sec=section))
            )
            for name in inserted
            if name.endswith("_ion")
        )
        instances = tuple(
            Instance(live_mechanism(name, library))
            for name in inserted
            if not name.endswith("_ion")
        )
        for segment in section:
            values = {"cm": segment.cm, "diam": segment.diam, "area": segment.area()}
            values |= {key: at[0] for name in inserted for key, at in references(segment, name)}
            node = segment.node_index()
            membranes[node] = Compartment(node, section, instances, ions, values)

    beside = []
    pointers = _PointerTracer(cell)
    targets = {each.syn() for each in h.List("NetCon") if each.active()}
    for place, process in enumerate(point_processes(cell)):
        if is_silent(process) or not (live := live_mechanism(kind_of(process), library)).may_act:
            continue
        segment, mechanism = process.get_segment(), live.mechanism
        gets_events = bool(mechanism.net_receive) and (process in targets or live.sends_at_start)
        node, instance = segment.node_index(), Instance(live, gets_events=gets_events)
        if not (live.needs_membrane or pointers.leave_voltages(process, live)):
            alone = Compartment(node, segment.sec, (), (), {})
            beside.append(_with_process(alone, instance, place, process))
        elif node in membranes:
            membranes[node] = _with_process(membranes[node], instance, place, process)
        else:
            raise Unsupported(
                f"the point process {process.hname()}, which needs a membrane but is at the end "
                f"of {segment.sec.name()}"
            )
    membranes = {node: pointers.follow(found) for node, found in membranes.items()}
    return membranes, list(map(pointers.follow, beside))


def _with_process(
    compartment: Compartment, instance: Instance, place: int, process: PointProcess
) -> Compartment:
    tag = f"{POINT}{len(compartment.processes)}"
    instances = [*compartment.instances, replace(instance, tag=tag)]
    values = {name + tag: at[0] for name, at in references(process, instance.mechanism.name)}
    return replace(
        compartment,
        instances=tuple(sorted(instances, key=lambda each: rank_of(each.mechanism.name))),
        values=compartment.values | values,
        processes=compartment.processes | {tag: (place, process)},
    )


def read_globals(compartment: Compartment) -> dict[str, float]:
    names, found = ["celsius", "dt"], dict[str, float]()
    for mechanism in (instance.mechanism.name for instance in compartment.instances):
        found |= {name: at[0] for name, at in references(h, mechanism, -1)}
        names += [f"usetable_{mechanism}"] if hasattr(h, f"usetable_{mechanism}") else []
    names += [f"{ion.name}{side}0_{ion.name}_ion" for ion in compartment.ions for side in "io"]
    return found | {name: getattr(h, name) for name in names}


class _PointerTracer:
    """A search for where POINTERs lead, which compares NEURON's references."""

    def __init__(self, cell: Cell) -> None:
        segments = [segment for section in cell.sections for segment in section.allseg()]
        self._segments: dict[int, Segment] = {s.node_index(): s for s in segments}
        self._voltages = {node: segment._ref_v for node, segment in self._segments.items()}

    def leave_voltages(self, process: PointProcess, live: LiveMechanism) -> bool:
        return any(self._node_of(at) is None for _, at in _pointers_of(process, live))

    def follow(self, compartment: Compartment) -> Compartment:
        instances, nodes = [], {}
        for instance in compartment.instances:
            found: list[tuple[str, str | None]] = []
            if instance.live.used_pointers:
                for name, at in _pointers_of(self._holder(compartment, instance), instance.live):
                    if key := next((k for k, own in self._own(compartment) if own == at), None):
                        found.append((name, key))
                    elif (node := self._node_of(at)) is not None:
                        found.append((name, None))
                        nodes[instance.key(name)] = node
            instances.append(replace(instance, pointers=tuple(found)) if found else instance)
        return replace(compartment, instances=tuple(instances), pointed_nodes=nodes)

    def _holder(self, compartment: Compartment, instance: Instance) -> Any:
        if instance.tag:
            return compartment.processes[instance.tag][1]
        return getattr(self._segments[compartment.node], instance.mechanism.name)

    def _own(self, compartment: Compartment) -> Iterator[tuple[str, Any]]:
        segment = self._segments[compartment.node]
        for mechanism in mechanisms_in(segment) if compartment.is_membrane else ():
            yield from references(segment, mechanism)
        for tag, (_, process) in compartment.processes.items():
            yield from ((name + tag, at) for name, at in references(process, kind_of(process)))

    def _node_of(self, reference: Any) -> int | None:
        return next((node for node, own in self._voltages.items() if own == reference), None)


def _pointers_of(holder: Any, live: LiveMechanism) -> Iterator[tuple[str, Any]]:
    for name in live.used_pointers:
        try:
            yield name, getattr(holder, f"_ref_{name}")
        except (ValueError, AttributeError, LookupError):  # it was never set
            continue
