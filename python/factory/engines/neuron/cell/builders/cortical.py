"""A grown cortical cell, with the axon stub, segments and membrane of a Blue Brain cell."""

import math

from neuron import h

from factory.cells.cortical_membranes import (
    INTERNEURON,
    INTERNEURON_IH_PER_UM,
    MEMBRANES,
    PYRAMID_IH_PER_UM,
)
from factory.cells.morphology.cortical import grow
from factory.cells.morphology.cortical_shapes import SHAPES, Axon, CellShape
from factory.engines.neuron.cell.cell import Cell, Section, segments_of
from factory.engines.neuron.cell.shape import build_dendrites

_STUB_UM = 30


def build(name: str) -> Cell:
    morphology, e_type = grow(name), SHAPES[name].e_type
    sections = _soma_and_axon(SHAPES[name], morphology.soma_radius_um)
    soma = sections[0]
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
    is_pyramid = e_type != INTERNEURON
    graded, per_um = ("apic", PYRAMID_IH_PER_UM) if is_pyramid else ("dend", INTERNEURON_IH_PER_UM)
    for segment in segments_of(cell.arrays.get(graded, [])):
        segment.gIhbar_Ih *= 2.087 * math.exp(per_um * h.distance(soma(0.5), segment)) - 0.8696
    return cell


def _soma_and_axon(shape: CellShape, radius_um: float) -> list[Section]:
    """The soma is an upright cylinder with the area of a sphere of this radius."""
    soma, axon = h.Section(name="soma"), shape.axon or Axon(0, (1, 1))
    half_um = axon.start_um or radius_um
    for z_um in (-half_um, half_um):
        soma.pt3dadd(0, 0, z_um, 2 * radius_um * (radius_um / half_um))
    sections, joint = [soma], soma(0 if axon.start_um else 0.5)
    for index, diameter_um in enumerate(axon.diameters_um):
        stub = h.Section(name=f"axon[{index}]")
        for end in (index, index + 1):
            stub.pt3dadd(0, 0, -axon.start_um - end * _STUB_UM, diameter_um)
        stub.connect(joint)
        sections.append(stub)
        joint = stub(1)
    return sections
