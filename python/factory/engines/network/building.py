"""Building a circuit on the engine that its templates are for."""

import os
from collections.abc import Callable
from contextlib import chdir

from factory.engines.network.interface import Group, NetworkEngine, Setting
from factory.engines.network.templates import Templates
from factory.engines.network.vector import VectorNetwork
from factory.engines.neuron.engine import isolate
from factory.parallel.ranks import loaded_mpi_library


def build_network(
    templates: Templates, setting: Setting, makers: list[Callable[[], Group]], threads: int = 1
) -> NetworkEngine:
    """Build the circuit. NEURON cannot forget one, so it needs a process of its own."""
    if templates.program:
        return VectorNetwork(templates, setting, makers, threads)
    # NEURON must use the MPI library that mpi4py has loaded, and would not find PyPI's.
    if library := loaded_mpi_library():
        os.environ.setdefault("MPI_LIB_NRN_PATH", library)
    with chdir("/"):
        isolate()
        from factory.engines.network.reference import NeuronNetwork
    return NeuronNetwork(templates, setting, makers)
