"""Everything that is settled before the first row is stored. Bad input stops here."""

import json
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from factory.dataset.index import Header, current_versions, index_is_intact, write_index
from factory.dataset.layout import INDEX_NAME, SHARD_FOLDER, Shard, gaps, list_shards
from factory.generate.audit import MAX_AUDIT_ROWS, Audit
from factory.generate.resume import (
    SoundShards,
    refuse_changes,
    refuse_other_stimulus,
    remove_unfinished,
    stored_header,
    stored_identity,
)
from factory.generate.sampling import MAX_ROWS, Sampler
from factory.models import Overrides, RecipeSource, check_loading, load_recipe, prepare_model
from factory.models.interface import Model
from factory.recipe.schema import Recipe
from factory.support.cache import Entries, used_entries
from factory.support.errors import FactoryError
from factory.support.files import claim, sha256
from factory.support.progress import log


@dataclass(frozen=True)
class Request:
    recipe: RecipeSource
    overrides: Overrides
    rows: int | None
    folder: Path
    seed: int
    engine: str
    audit_rows: int | None
    is_array: bool  # this process is one task of a job array


@dataclass(frozen=True)
class FolderState:
    recipe: Recipe
    identity: str | None  # of the dataset that the folder already holds
    shards: list[Shard]  # not checked yet


@dataclass
class Plan:
    model: Model
    sampler: Sampler
    header: Header
    todo: list[range]
    audit: Audit
    compiled: Entries


def check_numbers(rows: int | None, seed: int, audit_rows: int | None) -> None:
    limits = {
        "`rows=`": (rows, 1, MAX_ROWS),
        "`seed=`": (seed, 0, 2**63 - 1),
        "`audit=`": (audit_rows, 0, MAX_AUDIT_ROWS),
    }
    for flag, (value, low, high) in limits.items():
        if value is not None and not low <= value <= high:
            raise FactoryError(f"{flag} must be from {low} to {high:,}, but is {value:,}.")


def count_rows(rows: int | None, recipe: Recipe, sampler: Sampler) -> int:
    rows = rows or sampler.size
    if not rows or rows > MAX_ROWS:
        raise FactoryError(f"Give the number of rows with `rows=`, up to {MAX_ROWS:,}.")
    if sampler.size and rows > sampler.size:
        raise FactoryError(
            f"`rows=` is {rows:,}, but the {recipe.sampling.method} has only {sampler.size:,} "
            "rows. Leave it out to take them all."
        )
    return rows


def open_folder(request: Request, job: ExitStack) -> FolderState:
    """The quick checks. A folder that holds a dataset stays claimed until `job` closes."""
    folder, recipe = request.folder, load_recipe(request.recipe, request.overrides)
    check_numbers(request.rows, request.seed, request.audit_rows)
    if not (stored := stored_identity(folder)):
        return FolderState(recipe, None, list_shards(folder))
    refuse_changes(folder, stored, recipe, seed=request.seed)
    remove_unfinished(folder, alone=job.enter_context(claim(folder, request.is_array)))
    return FolderState(recipe, stored, list_shards(folder))


def make_plan(request: Request, state: FolderState, kept: SoundShards, job: ExitStack) -> Plan:
    """Build and compile the model, audit a first few rows, and write the index."""
    folder, seed, recipe, engine = request.folder, request.seed, state.recipe, request.engine
    if state.identity and engine == "auto" and json.loads(state.identity)["engine"] == "neuron":
        engine = "neuron"
    with closing(prepare_model(recipe, engine)) as model:
        design = model.design
        sampler = Sampler(recipe.sampling, design, seed)
        table = {"sampling.file": sha256(recipe.sampling.file)} if recipe.sampling.file else {}
        design.hashes.update(table)
        facts = {
            "seed": seed,
            "engine": model.engine,
            "columns": [parameter.name for parameter in design.parameters],
            "variants": list(design.variants),
            "sha256": design.hashes,
        }
        earlier = stored_header(folder) if state.identity else None
        if state.identity:
            refuse_changes(folder, state.identity, recipe, **facts)
        if earlier:
            refuse_other_stimulus(folder, earlier, model.constants)
        made = max([earlier.rows if earlier else 0, *(shard.stop for shard in state.shards)])
        rows = count_rows(request.rows or (None if sampler.size else made), recipe, sampler)
        if rows < made:
            log.info(f"{folder} already has {made:,} rows, and keeps them all.")
        todo = gaps(kept.shards, rows := max(rows, made))

        for note in design.notes:
            log.info(note)
        findings = [*(earlier.audit.get("findings", []) if earlier else []), *kept.findings]
        audit_rows = request.audit_rows if model.has_reference else 0
        # The tasks of an array start at different times, and must choose the same rows.
        audit = Audit(
            design, seed, [range(rows)] if request.is_array else todo, audit_rows, findings
        )
        loading = earlier.audit.get("loading") if earlier else None
        if request.audit_rows != 0:
            audit.enforce()
            loading = check_loading(recipe, design.hashes)
        audit.check_first(model, sampler)

    header = Header(
        rows=rows,
        seed=seed,
        engine=model.engine,
        recipe=recipe.model_dump(mode="json", exclude_none=True),
        identity=state.identity or json.dumps({"recipe": recipe.content(), **facts}),
        design=design,
        constants=model.constants,
        versions=earlier.versions if earlier else current_versions(),
        audit=audit.report() | ({"loading": loading} if loading else {}),
    )
    if not state.identity:  # only now, so that a refused job leaves nothing behind
        remove_unfinished(folder, alone=job.enter_context(claim(folder, request.is_array)))
        _begin_dataset(folder, header)
        header.identity = stored_identity(folder) or header.identity
        refuse_changes(folder, header.identity, recipe, **facts)
    elif not (request.is_array and earlier and earlier.rows == rows):
        write_index(folder, header, kept.shards)
    (folder / SHARD_FOLDER).mkdir(exist_ok=True)
    return Plan(model, sampler, header, todo, audit, used_entries())


def _begin_dataset(folder: Path, header: Header) -> None:
    """Of jobs that start on an empty folder together, one decides what it holds."""
    index = folder / INDEX_NAME
    if index.exists() and not index_is_intact(index):
        index.unlink(missing_ok=True)
    with suppress(FileExistsError):
        write_index(folder, header, [], first=True)
