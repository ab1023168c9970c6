"""NEURON processes, each of which serves the methods of one object: its host."""

import os
from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar, cast

from factory.parallel.child import Child

Host = TypeVar("Host")


class Proxy:
    """A stand-in for a child's object. Cast it to that object's class, for the types."""

    def __init__(self, child: Child) -> None:
        self._child = child

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._child.call, method)


class NeuronProcess(Child, Generic[Host]):
    """A process whose host is named as "module:Class", since only it may import NEURON."""

    def __init__(self, name: str, host_class: str, *arguments: object) -> None:
        super().__init__(name, _create, host_class, *arguments)

    @property
    def host(self) -> Host:
        return cast(Host, Proxy(self))


def isolate() -> None:
    """Prepare to import NEURON, which would load any mechanisms in the working folder."""
    os.chdir("/")
    os.environ.pop("NRN_NMODL_PATH", None)
    os.environ.pop("NEURON_INIT_MPI", None)
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"


def _create(host_class: str, *arguments: object) -> object:
    isolate()
    return resolve_name(f"factory.engines.{host_class}")(*arguments)
