"""The live NEURON cell as plain data. Every number comes from NEURON; none is assumed."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from neuron import h

from factory.cells.live.cell import Cell, Section, mechanisms_in
from factory.cells.live.electrodes import acting
from factory.cells.live.targets import variables_of
from factory.engines.experiment import Unsupported
from factory.engines.vector.membrane import Ion
from factory.engines.vector.tree import Piece


@dataclass(frozen=True)
class Compartment:
    section: Section
    mechanisms: tuple[str, ...]  # in NEURON's order
    ions: tuple[Ion, ...]
    values: dict[str, float]  # by hoc name


def read_links(cell: Cell) -> list[tuple[int, int, Piece]]:
    links = []
    for number, section in enumerate(cell.sections):
        chain = list(section.allseg())
        if section.orientation() == 1:
            chain.reverse()
        for near, far in pairwise(chain):
            links.append((near.node_index(), far.node_index(), (number, far.ri())))
    return links


def read_compartments(cell: Cell, has_started: bool = False) -> dict[int, Compartment]:
    """The nodes that have a membrane, by NEURON's index."""
    _refuse_objects(cell, has_started)
    order = _mechanism_names()
    range_variables = cache(lambda mechanism: list(variables_of(mechanism, 0).values()))
    compartments = {}
    for section in cell.sections:
        inserted = sorted(mechanisms_in(section(0.5)), key=order.index)
        ions = tuple(
            Ion(name.removesuffix("_ion"), h.ion_charge(name), int(h.ion_style(name, sec=section)))
            for name in inserted
            if name.endswith("_ion")
        )
        mechanisms = tuple(name for name in inserted if not name.endswith("_ion"))
        names = ["cm", "diam", *(v for mechanism in inserted for v in range_variables(mechanism))]
        for segment in section:
            values = {name: getattr(segment, name) for name in names} | {"area": segment.area()}
            compartments[segment.node_index()] = Compartment(section, mechanisms, ions, values)
    return compartments


def read_globals(compartment: Compartment) -> dict[str, float]:
    names = ["celsius", "dt"]
    for mechanism in compartment.mechanisms:
        names += variables_of(mechanism, -1).values()
        names += [f"usetable_{mechanism}"] if hasattr(h, f"usetable_{mechanism}") else []
    names += [f"{ion.name}{side}0_{ion.name}_ion" for ion in compartment.ions for side in "io"]
    return {name: getattr(h, name) for name in names}


def _mechanism_names() -> list[str]:
    types, name, names = h.MechanismType(0), h.ref(""), []
    for index in range(int(types.count())):
        types.select(index)
        types.selected(name)
        names.append(name[0])
    return names


def _refuse_objects(cell: Cell, has_started: bool) -> None:
    for process in acting(cell):
        raise Unsupported(
            f"the point process {process.hname()} in {process.get_segment().sec.name()}"
        )
    if len(h.List("LinearMechanism")):
        raise Unsupported("the model's LinearMechanism")
    # Without an init() of its own to run, the engine never sees what a handler does.
    if len(h.List("FInitializeHandler")) and not has_started:
        raise Unsupported("the model's FInitializeHandler")
