"""The cells that a network's are copies of."""

import json
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from factory.cells.blueprint import Blueprint, SectionPlan
from factory.cells.mechanisms import (
    Library,
    by_mechanism,
    compile_mechanisms,
    mod_files_in,
    portable_text,
)
from factory.cells.morphology import Segments
from factory.cells.morphology.cortical import MOD_FOLDER
from factory.engines.interface import CellEngine, Unsupported
from factory.engines.network.interface import Origin
from factory.engines.neuron.engine import isolate
from factory.engines.program import Membranes, NetworkProgram, TemplateTree
from factory.engines.registry import FAST, REFERENCE, fall_back, find_engine
from factory.engines.vector.compiling import compile_kernel
from factory.parallel.child import Child
from factory.support.cache import cached, own_code
from factory.support.errors import FactoryError
from factory.support.files import sha256
from factory.support.progress import progress
from factory.support.records import read_record, write_record


@dataclass(frozen=True)
class Templates:
    blueprints: list[Blueprint]
    mod_files: list[Path]
    program: NetworkProgram | None  # None for NEURON

    @property
    def engine(self) -> type[CellEngine]:
        """The engine of single cells whose name and abilities the circuit shares."""
        return find_engine(FAST if self.program else REFERENCE)


_CODE_FOLDERS = "cells", "engines"  # what is kept depends on the package's own code in these
_CLASSES = Blueprint, SectionPlan, Segments, NetworkProgram, TemplateTree, Membranes
_RECORD = "template.npz"
# Bytes for each synapse, each segment, and each segment and further contact. The first two are
# about what benchmarks/column.py measures.
_BYTES = {FAST: (8, 110, 5), REFERENCE: (400, 2000, 24)}


def circuit_bytes(engine: type[CellEngine], synapses: float, segments: int, probes: int) -> float:
    """Return the memory that a circuit takes. Refuse an engine that runs only single cells."""
    if engine.name not in _BYTES:
        raise FactoryError(f'Circuits cannot run on `engine="{engine.name}"`. Leave it out.')
    synapse, segment, contact = _BYTES[engine.name]
    return synapses * synapse + segments * (segment + probes * contact)


def prepare_templates(origins: list[Origin], engine: str) -> Templates:
    """NEURON is started only for what the cache does not hold."""
    mod_files = _shared_mechanisms(origins)
    library = compile_mechanisms(mod_files)
    with ExitStack() as stack:

        @cache
        def host() -> Child:
            child = Child("NEURON, with a network's cells,", _start_host, library)
            return stack.enter_context(closing(child))

        def kept(key: list[str], method: str, argument: object) -> Any:
            def build(folder: Path) -> None:
                write_record(folder / _RECORD, host().call(method, argument))

            key = [method, own_code(*_CODE_FOLDERS), *key]
            return read_record(cached("templates", key, build) / _RECORD, _CLASSES)

        blueprints, keys = [], [_describe(origin) for origin in origins]
        with progress("Building cells", len(origins)) as advance:
            for origin, key in zip(origins, keys, strict=True):
                # A grown cell takes any packages' mechanisms, with their defaults.
                mechanisms = library.folder.name if isinstance(origin, str) else ""
                blueprints.append(kept([key, mechanisms], "blueprint", origin))
                advance(1)
        if engine == REFERENCE:
            return Templates(blueprints, mod_files, None)
        try:
            program = kept([library.folder.name, *keys], "translate", blueprints)
            compile_kernel(program.source)
        except Unsupported as obstacle:
            fall_back(engine, f"The vector engine cannot run these cells because of {obstacle}")
            program = None
    return Templates(blueprints, mod_files, program)


def _describe(origin: Origin) -> str:
    if isinstance(origin, str):
        return origin
    scripts = sorted(origin.path.glob("*.hoc"))  # a package's template may load any of them
    return json.dumps([origin.hashes, *map(sha256, scripts)])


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
