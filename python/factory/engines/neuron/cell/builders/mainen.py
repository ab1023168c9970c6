"""The cell of Mainen and Sejnowski (1996), on any dendritic tree."""

from neuron import h

from factory.cells.sources import CellSource
from factory.engines.neuron.cell.cell import Cell, Section, insert
from factory.engines.neuron.cell.shape import build_dendrites

_SPINE_AREA_UM2_PER_UM = 0.83


def build(source: CellSource) -> Cell:
    assert source.morphology
    h.celsius, h.v_init, h.shift_na = 37, -70, -5
    soma = h.Section(name="soma")
    soma.L = soma.diam = 2 * source.morphology.soma_radius_um
    dendrites = build_dendrites(source.morphology, soma)
    for section in dendrites:
        section.nseg = int(section.L / 50) + 1
    hillock, initial, myelin, nodes = _axon(soma, source.morphology.soma_radius_um / 10)
    if source.spec.spines != "none":
        for section in dendrites:
            _add_spines(section, as_run=source.spec.spines == "as-run")

    axon = [hillock, initial, *myelin, *nodes]
    for section in [soma, *dendrites, *axon]:
        section.insert("pas")
        section.Ra, section.cm, section.g_pas, section.e_pas = 150, 0.75, 1 / 30_000, -70
        insert(section, na=20)
        section.ena = 60
    for section in myelin:
        section.cm = 0.04
    for section in nodes:
        section.g_pas, section.gbar_na = 0.02, 30_000
    for section in (hillock, initial):
        insert(section, na=30_000, kv=2000)
        section.ek = -90
    insert(soma, kv=200)
    for section in [soma, *dendrites]:
        insert(section, km=0.1, kca=3, ca=0.3)
        section.insert("cad")
        section.ek, section.eca = -90, 140
        h.ion_style("ca_ion", 3, 1, 0, 0, 1, sec=section)  # E_Ca stays fixed although [Ca] moves
    return Cell({"dendritic": dendrites, "axon": axon}, owner=soma)


def _axon(soma: Section, diameter_um: float) -> tuple[Section, Section, list, list]:
    chain: list[Section] = []

    def extend(name: str, length_um: float, nseg: int, width: float = 1) -> Section:
        section = h.Section(name=name)
        section.L, section.nseg, section.diam = length_um, nseg, width * diameter_um
        section.connect(chain[-1](1) if chain else soma(0.5))
        chain.append(section)
        return section

    hillock, initial = extend("hill", 10, 5), extend("iseg", 15, 5)
    for segment in hillock:
        segment.diam = (4 - 3 * segment.x) * diameter_um
    for index in range(5):
        extend(f"myelin[{index}]", 100, 5)
        extend(f"node[{index}]", 1, 1, width=0.75)
    return hillock, initial, chain[2::2], chain[3::2]


def _add_spines(section: Section, as_run: bool) -> None:
    """Fold the spines' membrane into the dendrite, keeping its axial resistance."""
    growth = 1 + _SPINE_AREA_UM2_PER_UM * section.L / sum(segment.area() for segment in section)
    section.L *= growth ** (2 / 3)
    if as_run:
        # The published loop also visits both ends, and so widens the end segments again.
        for segment in section.allseg():
            segment.diam *= growth ** (1 / 3)
    else:
        for point in range(section.n3d()):
            section.pt3dchange(point, section.diam3d(point) * growth ** (1 / 3))
