"""The cells that a network's are copies of."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from factory.cells.blueprint import Blueprint
from factory.cells.cortical import MOD_FOLDER
from factory.cells.mechanisms import (
    Library,
    by_mechanism,
    compile_mechanisms,
    mod_files_in,
    portable_text,
)
from factory.engines.experiment import Unsupported
from factory.engines.network.interface import Origin
from factory.engines.neuron_engine import isolate
from factory.engines.vector.engine import compile_kernel
from factory.engines.vector.program import NetworkProgram
from factory.support.child import Child
from factory.support.errors import FactoryError
from factory.support.progress import log, progress


@dataclass(frozen=True)
class Templates:
    blueprints: list[Blueprint]
    mod_files: list[Path]
    program: NetworkProgram | None  # None for NEURON


def prepare_templates(origins: list[Origin], engine: str) -> Templates:
    mod_files = _shared_mechanisms(origins)
    library = compile_mechanisms(mod_files)
    with closing(Child("NEURON, with a network's cells,", _start_host, library)) as host:
        blueprints = []
        with progress("Building cells", len(origins)) as advance:
            for origin in origins:
                blueprints.append(host.call("blueprint", origin))
                advance(1)
        if engine == "neuron":
            return Templates(blueprints, mod_files, None)
        try:
            program = host.call("translate", blueprints)
            compile_kernel(program.source)
        except Unsupported as obstacle:
            problem = f"The vector engine cannot run these cells because of {obstacle}"
            if engine == "vector":
                raise FactoryError(
                    f'{problem}. Use `engine="neuron"` or `engine="auto"`.'
                ) from None
            log.warning(f"{problem}; using NEURON.")
            program = None
    return Templates(blueprints, mod_files, program)


def _start_host(library: Library) -> object:
    isolate()
    from factory.engines.network.host import TemplateHost

    return TemplateHost(library)


def _shared_mechanisms(origins: list[Origin]) -> list[Path]:
    """One NEURON holds every cell, so a name has one meaning. Grown cells take the packages'."""
    found: dict[str, Path] = {}
    for package in (origin for origin in origins if not isinstance(origin, str)):
        for name, path in by_mechanism(package.mod_files).items():
            if portable_text(found.setdefault(name, path)).split() != portable_text(path).split():
                raise FactoryError(
                    f"{found[name]} and {path} define '{name}' differently, and one network can "
                    "have only one. Make the two files equal."
                )
    if any(isinstance(origin, str) for origin in origins):
        found = by_mechanism(mod_files_in(MOD_FOLDER)) | found
    return [found[name] for name in sorted(found)]
