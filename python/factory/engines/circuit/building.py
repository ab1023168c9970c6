"""Building a circuit on the engine that its templates are for."""

import os
from collections.abc import Callable
from contextlib import chdir

from factory.engines.circuit.interface import CircuitEngine, CircuitSize, Group
from factory.engines.circuit.templates import Templates
from factory.engines.circuit.vector import VectorCircuit
from factory.engines.neuron.process import isolate
from factory.parallel.ranks import loaded_mpi_library


def build_circuit(
    templates: Templates, size: CircuitSize, makers: list[Callable[[], Group]], threads: int = 1
) -> CircuitEngine:
    """Build the circuit. NEURON cannot forget one, so it needs a process of its own."""
    if templates.program:
        return VectorCircuit(templates, size, makers, threads)
    # NEURON must use the MPI library that mpi4py has loaded, and would not find PyPI's.
    if library := loaded_mpi_library():
        os.environ.setdefault("MPI_LIB_NRN_PATH", library)
    with chdir("/"):
        isolate()
        from factory.engines.circuit.reference import NeuronCircuit
    return NeuronCircuit(templates, size, makers)
