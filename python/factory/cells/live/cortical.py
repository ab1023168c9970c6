"""A grown cortical cell, with the axon stub, segments and membrane of a Blue Brain cell."""

import math

from neuron import h

from factory.cells.cortical import SHAPES, grow
from factory.cells.densities import INTERNEURON, INTERNEURON_IH_PER_UM, MEMBRANES, PYRAMID_IH_PER_UM
from factory.cells.live.cell import Cell
from factory.cells.live.shape import build_dendrites

_STUB_UM = 30


def build(name: str) -> Cell:
    morphology, e_type = grow(name), SHAPES[name].e_type
    soma, radius_um = h.Section(name="soma"), morphology.soma_radius_um
    for z_um in (-radius_um, radius_um):
        soma.pt3dadd(0, 0, z_um, 2 * radius_um)
    sections = [soma]
    for index in range(2):
        stub = h.Section(name=f"axon[{index}]")
        for end in (index, index + 1):
            stub.pt3dadd(0, 0, -end * _STUB_UM, 1)
        stub.connect(sections[-1](1) if index else soma(0.5))
        sections.append(stub)
    cell = Cell(owner=sections + build_dendrites(morphology, soma))
    for region, membrane in MEMBRANES[e_type].items():
        for section in cell.arrays.get(region, []):
            section.Ra, section.nseg = 100, 1 + 2 * int(section.L / 40)
            for variable, value in membrane.items():
                if variable != "cm":
                    section.insert(variable.split("bar_" if "bar_" in variable else "_", 1)[1])
                setattr(section, variable, value)
            if h.ismembrane("na_ion", sec=section):
                section.ena, section.ek = 50, -85
    graded = (
        ("dend", INTERNEURON_IH_PER_UM) if e_type == INTERNEURON else ("apic", PYRAMID_IH_PER_UM)
    )
    for segment in (segment for section in cell.arrays.get(graded[0], []) for segment in section):
        segment.gIhbar_Ih *= 2.087 * math.exp(graded[1] * h.distance(soma(0.5), segment)) - 0.8696
    return cell
