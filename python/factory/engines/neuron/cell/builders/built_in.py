"""The cells that `cell.kind` names. The small ones are as in Ben-Shalom et al.'s code (2019)."""

from neuron import h

from factory.cells.sources import CellSource
from factory.engines.neuron.cell.builders import generic, mainen
from factory.engines.neuron.cell.cell import Cell, Section, insert

_SOMA_UM = 21.0


def build(source: CellSource) -> Cell:
    return {
        "izhikevich": _izhikevich,
        "ball-and-stick": _ball_and_stick,
        "two-dendrite": _two_dendrite,
        "mainen": mainen.build,
        "generic": generic.build_active,
        "passive": generic.build_passive,
    }[str(source.spec.kind)](source)


def _izhikevich(source: CellSource) -> Cell:
    soma = h.Section(name="soma")
    soma.insert("izhikevich")
    h.v_init = -65
    return Cell(recorded="vm_izhikevich", driven="drive_izhikevich")


def _ball_and_stick(source: CellSource) -> Cell:
    return Cell(owner=_soma_and_dendrite("dend"))


def _two_dendrite(source: CellSource) -> Cell:
    soma, apical = _soma_and_dendrite("apic")
    # The authors' code leaves these at NEURON's default capacitance.
    basals = [_cylinder(f"dend[{i}]", 2.5 * _SOMA_UM, _SOMA_UM / 10, cm=1.0) for i in range(2)]
    for basal in basals:
        basal.connect(soma(0))
    return Cell(owner=[soma, apical, *basals])


def _soma_and_dendrite(name: str) -> tuple[Section, Section]:
    h.celsius, h.v_init, h.shift_na = 37, -65, -10
    soma = _cylinder("soma", _SOMA_UM, _SOMA_UM, cm=0.5)
    dendrite = _cylinder(name, 10 * _SOMA_UM, _SOMA_UM / 10, cm=0.5)
    dendrite.connect(soma(1))
    return soma, dendrite


def _cylinder(name: str, length_um: float, diameter_um: float, cm: float) -> Section:
    section = h.Section(name=name)
    section.L, section.diam, section.cm = length_um, diameter_um, cm
    insert(section, na=500, kv=10, ca=1.5)
    section.insert("pas")
    section.g_pas, section.e_pas = 5e-4, -70
    return section
