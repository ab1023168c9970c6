"""Cells built in NEURON. A process that builds one holds it for good."""

from pkgutil import resolve_name

from neuron import h

from factory.cells.mechanisms import Library
from factory.cells.sources import CellSource
from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.paths import hoc_path
from factory.support.errors import FactoryError


def load_mechanisms(library: Library) -> None:
    if not h.nrn_load_dll(hoc_path(library.binary)):
        raise FactoryError(f"NEURON cannot load {library.binary}. Delete its folder and try again.")


def build_cell(source: CellSource, library: Library | None) -> Cell:
    if library:
        load_mechanisms(library)
    h.load_file("stdrun.hoc")
    h.load_file("import3d.hoc")
    cell = resolve_name(source.format.builder)(source)
    if source.spec.celsius is not None:
        h.celsius = source.spec.celsius
    if source.spec.v_init is not None:
        h.v_init = source.spec.v_init
    return cell
