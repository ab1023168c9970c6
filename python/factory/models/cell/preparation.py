"""All that must be asked of NEURON before a cell can run, and keeping it for the next start."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from factory.cells.formats.registry import find_cells
from factory.cells.hashes import hashes_of_reading
from factory.cells.mechanisms import ported
from factory.cells.sources import CellSource
from factory.cells.spec import Address, CellParameter
from factory.cells.synapses import Synapses
from factory.engines import program
from factory.engines.interface import CellEngine, Experiment, Overwritten, PreparedCell, Unsupported
from factory.engines.neuron.engine import NeuronEngine
from factory.engines.program import Program
from factory.engines.registry import fall_back, find_engine
from factory.models.cell.electrode import ElectrodeRules
from factory.models.cell.parameters import conductance_rules
from factory.models.cell.protocol import contacts_of
from factory.models.cell.recipe import CellRecipe
from factory.parallel.executor import Executor
from factory.signals.stimuli import samples_before
from factory.support.cache import own_code
from factory.support.consent import remember
from factory.support.errors import FactoryError, listing
from factory.support.file_watch import FileWatch
from factory.support.files import sha256
from factory.support.records import cached_record

# What is kept depends on the package's own code in these, and on no key of a recipe but these.
_CODE_FOLDERS = "cells", "engines", "models/cell", "signals"
_DECIDING_KEYS = {"cell", "dt", "parameters", "conductances", "electrode", "synapses"}
_CLASSES = (
    CellParameter, Synapses, Program, program.Cables, program.Membranes,
    program.RowInput, program.Wiring, program.OwnEventsAre,
)  # fmt: skip


_Keep = Callable[[NeuronEngine], None]


def prepare_cells(
    recipe: CellRecipe, asked: str, executor: Executor, keep: _Keep
) -> tuple[type[CellEngine], list[PreparedCell]]:
    """Return the engine that will run the recipe's cells, and those cells.

    `keep` is handed the NEURON process of a single cell, if one had to be started.
    """
    engine = find_engine(asked)
    if recipe.cell.reduce and not engine.runs_programs:
        raise FactoryError(
            'cell.reduce needs the vector engine. Remove it, or use `engine="auto"`.'
        )
    sources = find_cells(recipe.cell)
    several, order = len(sources) > 1, _unlike_first(sources)
    work = partial(_prepare_cell, recipe, several, engine, None if several else keep)
    prepared = executor.map(work, [sources[number] for number in order], "Building cells")
    cells = [prepared[order.index(number)] for number in range(len(sources))]
    if not (refused := next((cell for cell in cells if cell.obstacle), None)):
        return engine, cells
    problem = f"The {engine.name} engine cannot run {refused.source.name} because of "
    problem += refused.obstacle
    if recipe.cell.reduce:
        raise FactoryError(f"{problem}. Remove cell.reduce, which needs that engine.")
    return find_engine(fall_back(asked, problem)), [replace(cell, program=None) for cell in cells]


def _unlike_first(sources: list[CellSource]) -> list[int]:
    """Return an order in which cells that are prepared at once seldom await the same compiler."""
    seen, turns = Counter[tuple[str, ...]](), []
    for source in sources:
        mechanisms = tuple(path.name for path in source.mod_files)
        turns.append(seen[mechanisms])
        seen[mechanisms] += 1
    return sorted(range(len(sources)), key=turns.__getitem__)


def _prepare_cell(
    recipe: CellRecipe,
    several: bool,
    engine: type[CellEngine],
    keep: _Keep | None,
    source: CellSource,
) -> PreparedCell:
    build = partial(_build, recipe, source, several, engine.runs_programs, keep)
    read: list[Path] = []
    if source.is_a_script:  # it may read any file, so no key could tell that it changed
        cell, read = _watched(source, build)
    elif source.format.defines_own_init:
        cell = build()
    else:
        cell = _remembered(recipe, source, json.dumps([several, engine.runs_programs]), build)
    if source.spec.path:
        remember(source.format.code(source), read)
    try:
        if cell.program:
            engine.compile(cell.program)
    except Unsupported as obstacle:
        return replace(cell, obstacle=str(obstacle))
    return cell


def _remembered(
    recipe: CellRecipe, source: CellSource, options: str, build: Callable[[], PreparedCell]
) -> PreparedCell:
    """Return the cell from the cache. Its source and experiment hold more than the key does."""

    def make() -> tuple[bool, dict[str, Any]]:
        fields = dict(vars(build()))
        del fields["experiment"]
        return fields.pop("source") is not source, fields

    key = [*describe_inputs(recipe, source), options]
    needs_spares, fields = cached_record("cells", key, make, _CLASSES)
    built = _with_spare_mechanisms(source) if needs_spares else source
    return PreparedCell(built, _experiment_of(recipe, fields["rules"]), **fields)


def _watched(
    source: CellSource, build: Callable[[], PreparedCell]
) -> tuple[PreparedCell, list[Path]]:
    """Return the cell, with the hashes of the files that its scripts read, and those files."""
    assert source.files
    with closing(FileWatch(source.files.top)) as watch:
        with watch.watching():
            cell = build()
        read = watch.take().read + (source.files.named_by_hoc if watch.sees_only_python else [])
    read += source.spare_mod_files if cell.source is not source else []
    return replace(cell, hashes=cell.hashes | hashes_of_reading(source.name, read)), read


def describe_inputs(recipe: CellRecipe, source: CellSource) -> list[str]:
    """Return texts that change with anything that a built and equipped cell depends on."""
    keys = {key: value for key, value in recipe.content().items() if key in _DECIDING_KEYS}
    keys["cell"] |= {"path": source.name, "reduce": None}
    keys["record"] = recipe.record.model_dump(exclude={"window", "downsample", "step", "predictor"})
    keys["stimulus"] = [(item.site, item.clamp) for item in recipe.stimulus]
    code = sorted(source.format.code(source).hashes)
    trains = [group.file for group in recipe.synapses.values() if group.file]
    hashes = [source.hashes, code, *map(sha256, trains), *map(str, trains)]
    return [json.dumps([source.format.builder, keys, hashes]), own_code(*_CODE_FOLDERS)]


def code_text(source: CellSource) -> str:
    return source.files.code if source.files else ""


def _experiment_of(recipe: CellRecipe, rules: dict[str, CellParameter]) -> Experiment:
    of_the_electrode = ElectrodeRules(recipe).rules
    return Experiment(
        {name: rule for name, rule in rules.items() if name not in of_the_electrode},
        recipe.dt,
        [item.site for item in recipe.stimulus],
        recipe.record.sites,
        recipe.time_limit,
        contacts_of(recipe.record),
        samples_before(recipe.settle, recipe.dt),
        recipe.voltage_clamp,
        recipe.synapses,
    )


def _with_spare_mechanisms(source: CellSource) -> CellSource:
    mod_files = sorted(source.mod_files + source.spare_mod_files)
    return replace(source, mod_files=mod_files, spare_mod_files=[])


def build_in_neuron(source: CellSource) -> tuple[NeuronEngine, CellSource]:
    """Build a cell with the mechanisms that its code names, or after an error with all it has."""
    if not source.spare_mod_files:
        return NeuronEngine(source), source
    failure = None
    try:
        neuron = NeuronEngine(source)
        if not neuron.ignored_error:
            return neuron, source
        neuron.close()
    except FactoryError as error:
        failure = error
    whole = _with_spare_mechanisms(source)
    try:
        return NeuronEngine(whole), whole
    except FactoryError as again:
        if "does not compile" not in str(again):
            raise
        if failure:
            spare = str(again).partition(":\n")[0]
            raise FactoryError(f"{failure}\nThat may be because {spare}.") from None
    return NeuronEngine(source), source


def _set_up(neuron: NeuronEngine, recipe: CellRecipe, rules: dict[str, CellParameter]) -> list[str]:
    """Set the cell up, and return the `[conductances]` left out for having no effect."""
    try:
        neuron.set_up(_experiment_of(recipe, rules))
    except Overwritten as error:
        if asked_for := [name for name in error.names if name in recipe.parameters]:
            raise Overwritten(asked_for) from None
        others = {name: rule for name, rule in rules.items() if name not in error.names}
        neuron.set_up(_experiment_of(recipe, others))
        return error.names
    return []


def _refuse_fixed_reversals(recipe: CellRecipe, source: CellSource) -> None:
    fixed = source.fixed_reversals
    for name, rule in recipe.parameters.items():
        varied = {Address.parse(text).name for text in rule.targets}
        if channels := [channel for channel, reversal in fixed.items() if reversal in varied]:
            raise FactoryError(
                f"parameters.{name}: the export to NEURON makes the reversal potential of "
                f"{listing(channels)} a constant, which this would not change. Leave it out."
            )


def _build(
    recipe: CellRecipe, source: CellSource, several: bool, translate: bool, keep: _Keep | None
) -> PreparedCell:
    _refuse_fixed_reversals(recipe, source)
    neuron, built = build_in_neuron(source)
    with ExitStack() as stack:
        keep(neuron) if keep else stack.callback(neuron.close)
        if "is not a MECHANISM" in neuron.ignored_error:
            raise FactoryError(
                f"{source.name}: its files went on after the error {neuron.ignored_error}, so the "
                "cell lacks that mechanism. Name the folder of its .mod file as cell.mechanisms, "
                "or remove that line."
            )
        fingerprint = neuron.host.fingerprint() if source.files else None
        rules: dict[str, CellParameter] = dict(recipe.parameters)
        densities = neuron.host.densities() if recipe.conductances else {}
        if recipe.conductances:
            found = conductance_rules(densities, recipe.conductances, several)
            rules |= {name: rule for name, rule in found.items() if name not in rules}
        try:
            held = _set_up(neuron, recipe, rules)
        except FactoryError as error:
            raise FactoryError(f"{source.name}: {error}") from None
        rules = {name: rule for name, rule in rules.items() if name not in held}
        departures, hashes = neuron.host.departures(), {}
        if fingerprint:
            # Rows that were made with its clamps on, or without its init(), must not be mixed in.
            marked = hashlib.sha256(f"{fingerprint} as its author runs it".encode()).hexdigest()
            hashes[f"{source.name} as built"] = marked if departures else fingerprint
        remarks, by_column = [*departures, *neuron.host.cautions()], neuron.host.neutral_values()
        if held:
            remarks.append(f"Not varied, since the model's init() sets them last: {listing(held)}.")
        if neuron.ignored_error:
            remarks.append(
                f"Its files went on after the error {neuron.ignored_error}, so part of the cell "
                "may be missing. Check that line, and cell.mechanisms."
            )
        translated, obstacle = None, ""
        try:
            translated = neuron.host.translate() if translate else None
        except Unsupported as error:
            obstacle = str(error)
    experiment, prefix = _experiment_of(recipe, rules), f"{source.name}: " if several else ""
    return PreparedCell(
        source=built,
        experiment=experiment,
        rules=rules,
        neutral={name: by_column[column] for column, name in enumerate(experiment.parameters)},
        densities=list(densities),
        hashes=hashes,
        notes=ported(built.mod_files) + [prefix + remark for remark in remarks],
        program=translated,
        obstacle=obstacle,
    )
