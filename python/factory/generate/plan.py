"""Everything that is settled before the first row is stored. Bad input stops here."""

import json
import shlex
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from factory.dataset.index import Header, current_versions, index_is_intact, write_index
from factory.dataset.layout import (
    INDEX_NAME,
    SHARD_FOLDER,
    Shard,
    gaps,
    list_shards,
    remove_unneeded,
)
from factory.engines.registry import engine_to_reopen
from factory.generate.audit import Audit
from factory.generate.own_recipe import load_own_recipe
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
from factory.models.protocols import needs_audit
from factory.parallel.executor import Executor
from factory.recipe.identity import recipe_in
from factory.recipe.schema import Recipe
from factory.recipe.stored import names_folder
from factory.support.arguments import optional, whole_number
from factory.support.cache import Entries, used_entries
from factory.support.errors import FactoryError
from factory.support.files import claim, sha256
from factory.support.progress import log


@dataclass(frozen=True)
class JobRequest:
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
class JobPlan:
    model: Model
    sampler: Sampler
    header: Header
    todo: list[range]
    audit: Audit
    compiled: Entries


def check_rows(rows: Any) -> int | None:
    return optional(whole_number, rows, "rows", 1, MAX_ROWS)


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


def open_folder(request: JobRequest, job: ExitStack) -> FolderState:
    """Make the quick checks. A folder that holds a dataset stays claimed until `job` closes."""
    stored = stored_identity(folder := request.folder)
    recipe = _load_recipe(request, stored)
    if not stored:
        return FolderState(recipe, None, list_shards(folder))
    try:
        refuse_changes(folder, stored, recipe, seed=request.seed)
    except FactoryError as error:
        raise FactoryError(f"{error} {_how_to_go_on(request, stored)}") from None
    job.enter_context(claim(folder, request.is_array))
    remove_unfinished(folder)
    return FolderState(recipe, stored, list_shards(folder))


def _load_recipe(request: JobRequest, identity: str | None) -> Recipe:
    """Load the recipe. A dataset's own folder stands for the recipe that it stores."""
    if not (identity and names_folder(request.recipe, request.folder)):
        return load_recipe(request.recipe, request.overrides)
    header = stored_header(request.folder)
    stored = header.recipe if header else recipe_in(identity)
    return load_own_recipe(stored, request.overrides, request.folder)


def _how_to_go_on(request: JobRequest, identity: str) -> str:
    folder, seed = request.folder, json.loads(identity)["seed"]
    recipe = shlex.join([f"{folder}/", *(["-n", str(request.rows)] if request.rows else [])])
    return (
        "To go on as it was begun, give its folder as the recipe.\n"
        f"Run: factory generate {recipe} -o {shlex.quote(str(folder))} --seed {seed}"
    )


def make_plan(
    request: JobRequest, state: FolderState, kept: SoundShards, job: ExitStack, executor: Executor
) -> JobPlan:
    """Prepare and check the job. A new dataset's folder is written to only in the last step."""
    stored_engine = json.loads(state.identity)["engine"] if state.identity else ""
    recipe, engine = state.recipe, engine_to_reopen(stored_engine, request.engine)
    with closing(prepare_model(recipe, engine, executor)) as model:
        sampler = Sampler(recipe.sampling, model.design, request.seed)
        if recipe.sampling.file:
            model.design.hashes["sampling.file"] = sha256(recipe.sampling.file)
        earlier = _check_resumable(request, state, model)
        rows = _total_rows(request, state, earlier, sampler)
        todo = gaps(kept.shards, rows)
        for note in model.design.notes:
            log.info(note)
        # The tasks of an array start at different times, and must choose the same rows.
        auditable = [range(rows)] if request.is_array else todo
        audit = _resume_audit(request, model, auditable, earlier, kept)
        loading = earlier.audit.get("loading") if earlier else None
        if request.audit_rows != 0:
            audit.enforce()
            loading = check_loading(recipe, model.design.hashes, executor)
        audit.check_first(model, sampler, executor)

    facts = _identity_facts(model, request.seed)
    header = Header(
        rows=rows,
        seed=request.seed,
        engine=model.engine,
        recipe=recipe.model_dump(mode="json", exclude_none=True),
        identity=state.identity or json.dumps({"recipe": recipe.content(), **facts}),
        design=model.design,
        constants=model.constants,
        versions=earlier.versions if earlier else current_versions(),
        audit=audit.report() | ({"loading": loading} if loading else {}),
    )
    if not state.identity:
        header.identity = _begin_dataset(request, header, job)
        refuse_changes(request.folder, header.identity, recipe, **facts)
    elif not (request.is_array and earlier and earlier.rows == rows):
        write_index(request.folder, header, kept.shards)
    if state.identity and not request.is_array:
        # Two jobs may have made the same rows. Neither could remove them, as the other's index
        # might have been about to name them.
        remove_unneeded(request.folder, kept.shards)
    (request.folder / SHARD_FOLDER).mkdir(exist_ok=True)
    return JobPlan(model, sampler, header, todo, audit, used_entries())


def _identity_facts(model: Model, seed: int) -> dict[str, Any]:
    """Return what decides a dataset's rows, beside its recipe."""
    return {
        "seed": seed,
        "engine": model.engine,
        "columns": [parameter.name for parameter in model.design.parameters],
        "variants": list(model.design.variants),
        "sha256": model.design.hashes,
    }


def _check_resumable(request: JobRequest, state: FolderState, model: Model) -> Header | None:
    """Stop if the folder's rows were made differently. Return their header, if it is sound."""
    if not state.identity:
        return None
    folder, facts = request.folder, _identity_facts(model, request.seed)
    earlier = stored_header(folder)
    refuse_changes(folder, state.identity, state.recipe, **facts)
    if earlier:
        refuse_other_stimulus(folder, earlier, model.constants)
    return earlier


def _total_rows(
    request: JobRequest, state: FolderState, earlier: Header | None, sampler: Sampler
) -> int:
    """Return the rows that the dataset will have, which are never fewer than it has."""
    made = max([earlier.rows if earlier else 0, *(shard.stop for shard in state.shards)])
    asked = count_rows(request.rows or (None if sampler.size else made), state.recipe, sampler)
    if asked < made:
        log.info(f"{request.folder} already has {made:,} rows, and keeps them all.")
    return max(asked, made)


def _resume_audit(
    request: JobRequest, model: Model, rows: list[range], earlier: Header | None, kept: SoundShards
) -> Audit:
    """Start an audit of these rows from the findings of earlier jobs."""
    indexed = earlier.audit.get("findings", []) if earlier else []
    count = request.audit_rows if needs_audit(model) else 0
    return Audit(model, request.seed, rows, count, [*indexed, *kept.findings])


def _begin_dataset(request: JobRequest, header: Header, job: ExitStack) -> str:
    """Return the dataset's identity. Of jobs that start together, the first decides it."""
    folder, index = request.folder, request.folder / INDEX_NAME
    job.enter_context(claim(folder, request.is_array))
    remove_unfinished(folder)
    if index.exists() and not index_is_intact(index):
        index.unlink(missing_ok=True)
    with suppress(FileExistsError):
        write_index(folder, header, [], first=True)
    return stored_identity(folder) or header.identity
