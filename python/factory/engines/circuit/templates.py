"""The template cells of which a circuit's cells are copies."""

import json
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from factory.cells.blueprint import Blueprint, SectionPlan
from factory.cells.mechanisms import (
    by_mechanism,
    compile_mechanisms,
    mod_files_in,
    portable_text,
)
from factory.cells.morphology import Segments
from factory.cells.morphology.cortical import MOD_FOLDER
from factory.engines.circuit.interface import Origin
from factory.engines.interface import CellEngine, Unsupported
from factory.engines.neuron.process import NeuronProcess
from factory.engines.program import CircuitProgram, Membranes, TemplateTree
from factory.engines.registry import FAST, REFERENCE, fall_back, find_engine
from factory.engines.vector.compiling import compile_kernel
from factory.support.cache import own_code
from factory.support.errors import FactoryError
from factory.support.files import sha256
from factory.support.progress import progress
from factory.support.records import cached_record

if TYPE_CHECKING:
    from factory.engines.circuit.host import TemplateHost


@dataclass(frozen=True)
class Templates:
    blueprints: list[Blueprint]
    mod_files: list[Path]
    program: CircuitProgram | None  # None for NEURON

    @property
    def engine(self) -> type[CellEngine]:
        """The engine of single cells whose name and abilities the circuit shares."""
        return find_engine(FAST if self.program else REFERENCE)


_CLASSES = Blueprint, SectionPlan, Segments, CircuitProgram, TemplateTree, Membranes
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
    """Build and translate the cells. NEURON starts only for what the cache lacks."""
    mod_files = _shared_mechanisms(origins)
    library = compile_mechanisms(mod_files)
    code, keys = own_code("cells", "engines"), [_describe(origin) for origin in origins]
    with ExitStack() as stack:

        @cache
        def host() -> "TemplateHost":
            child = NeuronProcess["TemplateHost"](
                "NEURON, with a circuit's cells,", "circuit.host:TemplateHost", library
            )
            return stack.enter_context(closing(child)).host

        def blueprint(origin: Origin) -> Blueprint:
            return host().blueprint(origin)

        blueprints = []
        with progress("Building cells", len(origins)) as advance:
            for origin, own in zip(origins, keys, strict=True):
                # A grown cell takes any packages' mechanisms, with their defaults.
                key = [code, own, library.folder.name if isinstance(origin, str) else ""]
                make = partial(blueprint, origin)
                blueprints.append(cached_record("templates", key, make, _CLASSES))
                advance(1)
        if engine != REFERENCE:
            key = ["translated", code, library.folder.name, *keys]
            try:
                program = cached_record(
                    "templates", key, lambda: host().translate(blueprints), _CLASSES
                )
                compile_kernel(program.source)
                return Templates(blueprints, mod_files, program)
            except Unsupported as error:
                fall_back(engine, f"The vector engine cannot run these cells because of {error}")
    return Templates(blueprints, mod_files, None)


def _describe(origin: Origin) -> str:
    if isinstance(origin, str):
        return origin
    scripts = sorted(origin.path.glob("*.hoc"))  # a package's template may load any of them
    return json.dumps([origin.hashes, *map(sha256, scripts)])


def _shared_mechanisms(origins: list[Origin]) -> list[Path]:
    """Return one file for each name, as one NEURON holds all cells. Packages' files win."""
    found: dict[str, Path] = {}
    for package in (origin for origin in origins if not isinstance(origin, str)):
        for name, path in by_mechanism(package.mod_files).items():
            if portable_text(found.setdefault(name, path)).split() != portable_text(path).split():
                raise FactoryError(
                    f"{found[name]} and {path} define '{name}' differently, and one circuit can "
                    "have only one. Make the two files equal."
                )
    if any(isinstance(origin, str) for origin in origins):
        found = by_mechanism(mod_files_in(MOD_FOLDER)) | found
    return [found[name] for name in sorted(found)]
