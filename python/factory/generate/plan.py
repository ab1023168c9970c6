"""Everything that is settled before the first row is stored. Bad input stops here."""

import json
import platform
from contextlib import ExitStack, closing
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from factory.dataset.index import Header, write_index
from factory.dataset.layout import SHARD_FOLDER, gaps
from factory.generate.audit import MAX_AUDIT_ROWS, Audit
from factory.generate.resume import (
    refuse_changes,
    sound_shards,
    stored_header,
    stored_identity,
)
from factory.generate.sampling import MAX_ROWS, Sampler
from factory.models import prepare_model
from factory.models.interface import Model
from factory.recipe.schema import Recipe
from factory.support.errors import FactoryError
from factory.support.files import claim, sha256
from factory.support.progress import log


@dataclass
class Plan:
    model: Model
    sampler: Sampler
    header: Header
    todo: list[range]
    audit: Audit


def check_numbers(rows: int | None, seed: int, audit_rows: int | None) -> None:
    limits = {
        "-n": (rows, 1, MAX_ROWS),
        "--seed": (seed, 0, 2**63 - 1),
        "--audit": (audit_rows, 0, MAX_AUDIT_ROWS),
    }
    for flag, (value, low, high) in limits.items():
        if value is not None and not low <= value <= high:
            raise FactoryError(f"{flag} must be from {low} to {high:,}, but is {value:,}.")


def count_rows(rows: int | None, recipe: Recipe, sampler: Sampler) -> int:
    rows = rows or sampler.size
    if not rows or rows > MAX_ROWS:
        raise FactoryError(f"Give the number of rows with -n, up to {MAX_ROWS:,}.")
    if sampler.size and rows > sampler.size:
        raise FactoryError(
            f"-n is {rows:,}, but the {recipe.sampling.method} has only {sampler.size:,} rows. "
            "Leave -n out to take them all."
        )
    return rows


def make_plan(
    recipe: Recipe,
    rows: int | None,
    folder: Path,
    seed: int,
    engine: str,
    audit_rows: int | None,
    job: ExitStack,
) -> Plan:
    """Check the job and write the index. The folder stays claimed until `job` closes."""
    check_numbers(rows, seed, audit_rows)
    if stored := stored_identity(folder):
        refuse_changes(folder, stored, recipe, seed=seed)  # before the slow part
        engine = (
            "neuron" if (engine, json.loads(stored)["engine"]) == ("auto", "neuron") else engine
        )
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
        identity = json.dumps({"recipe": recipe.content(), **facts})
        if stored:
            job.enter_context(claim(folder))
            refuse_changes(folder, stored, recipe, **facts)
            identity = stored
        shards = sound_shards(folder, identity) if stored else []
        earlier = stored_header(folder)
        made = max([earlier.rows if earlier else 0, *(shard.stop for shard in shards)])
        wanted = count_rows(rows or (None if sampler.size else made), recipe, sampler)
        if wanted < made:
            log.info(f"{folder} already has {made:,} rows, and keeps them all.")
        todo = gaps(shards, max(wanted, made))

        for note in design.notes:
            log.info(note)
        findings = earlier.audit.get("findings", []) if earlier else []
        audit = Audit(design, seed, todo, audit_rows if model.has_reference else 0, findings)
        if audit_rows != 0:
            audit.enforce()
        audit.check_first(model, sampler)

    if not stored:  # only now, so that a refused job leaves nothing behind
        job.enter_context(claim(folder))
        if stored_identity(folder):
            raise FactoryError(f"Another job has just written to {folder}. Run this one again.")
    versions = {
        name: version(name) for name in ("neuro-factory", "neuron", "numpy", "scipy", "h5py")
    }
    header = Header(
        rows=max(wanted, made),
        seed=seed,
        engine=model.engine,
        recipe=recipe.model_dump(mode="json", exclude_none=True),
        identity=identity,
        design=design,
        constants=model.constants,
        versions=earlier.versions if earlier else versions | {"machine": platform.machine()},
        audit=audit.report(),
    )
    (folder / SHARD_FOLDER).mkdir(exist_ok=True)
    write_index(folder, header, shards)
    return Plan(model, sampler, header, todo, audit)
