"""A network on whichever engine its templates are for."""

import os
import re
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

from factory.engines.network.interface import Group, NetworkEngine, Setting
from factory.engines.network.templates import Templates
from factory.engines.network.vector import VectorNetwork
from factory.engines.neuron.engine import isolate


def build_network(
    templates: Templates, setting: Setting, makers: list[Callable[[], Group]], threads: int = 1
) -> NetworkEngine:
    """NEURON cannot forget a network, so call this for it in a process of its own."""
    if templates.program:
        return VectorNetwork(templates, setting, makers, threads)
    # NEURON must use the MPI library that mpi4py has loaded, and would not find PyPI's.
    for library in re.findall(
        r"/.*/libmpi(?:ch)?\.so[.\d]*$", Path("/proc/self/maps").read_text(), re.MULTILINE
    ):
        os.environ.setdefault("MPI_LIB_NRN_PATH", library)
    with chdir("/"):
        isolate()
        from factory.engines.network.reference import NeuronNetwork
    return NeuronNetwork(templates, setting, makers)
