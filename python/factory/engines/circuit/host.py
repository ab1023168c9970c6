"""The inside of the NEURON process that builds a circuit's templates and translates them."""

from functools import partial

import numpy as np
from neuron import h

from factory.cells.blueprint import Blueprint
from factory.cells.mechanisms import Library
from factory.engines.circuit.interface import CELSIUS, DT_MS, V_INIT_MV, Origin
from factory.engines.neuron.cell import build_cell, load_mechanisms
from factory.engines.neuron.cell.builders import cortical
from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.copies import Generators, build_copy, read_blueprint
from factory.engines.neuron.fork import attempt
from factory.engines.neuron.translator.translate import translate_circuit
from factory.engines.program import CircuitProgram
from factory.support.errors import FactoryError

_LIMIT_S = 600  # a cell is built in seconds, so one that takes this long hangs
# Blue Brain's apical dendrites point along y, and a column's along z.
_FROM_Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


class TemplateHost:
    def __init__(self, library: Library) -> None:
        self._library = library
        load_mechanisms(library)
        h.load_file("stdrun.hoc")

    def blueprint(self, origin: Origin) -> Blueprint:
        """Build a cell in a fork, because the packages' hoc files and templates share names."""
        result = attempt(partial(_build, origin), _LIMIT_S)
        if isinstance(result, str):
            name = origin if isinstance(origin, str) else origin.path
            raise FactoryError(f"NEURON cannot build {name} ({result}).")
        return result

    def translate(self, blueprints: list[Blueprint]) -> CircuitProgram:
        cells = [Cell(sections=build_copy(blueprint)) for blueprint in blueprints]
        self._generators = [Generators(cell.sections, n) for n, cell in enumerate(cells)]
        h.dt, h.celsius, h.v_init = DT_MS, CELSIUS, V_INIT_MV
        h.finitialize(V_INIT_MV)
        return translate_circuit(cells, self._library)


def _build(origin: Origin) -> Blueprint:
    if isinstance(origin, str):
        return read_blueprint(cortical.build(origin), np.eye(3))
    return read_blueprint(build_cell(origin, None), _FROM_Y_UP)
