"""The kinds of network. Each is one file, which defines `ARCHITECTURE`, and one entry here.

Stored runs hold only arrays, so an architecture's encoder and layers must never change. Add a new
one instead.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from factory.learn import load_tensorflow
from factory.learn.network_files import NetworkFiles
from factory.support.arguments import choice

if TYPE_CHECKING:
    from factory.learn.architectures.base import Architecture

# The name that users give, and its module. That is imported on first use, as it loads TensorFlow.
REGISTRY = {
    "default": f"{__name__}.default",
    "posterior": f"{__name__}.posterior",
    "probes": f"{__name__}.probes",
    "windows": f"{__name__}.windows",
    "paper": f"{__name__}.trace_cnn",
    "spectral": f"{__name__}.spectral_cnn",
    "classifier": f"{__name__}.classifier",
}


def architecture_named(name: str, files: NetworkFiles | None = None) -> "Architecture":
    load_tensorflow()
    if files:
        from factory.learn.architectures.own import own_architecture

        return own_architecture(files)
    return import_module(REGISTRY[choice(name, "network", REGISTRY)]).ARCHITECTURE
