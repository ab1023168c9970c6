"""What a folder already holds, and whether a job may add to it."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from factory.dataset.audit_findings import Finding
from factory.dataset.index import Header, index_is_intact, is_our_index, read_index
from factory.dataset.layout import (
    INDEX_NAME,
    SHARD_FOLDER,
    SUMS_NAME,
    Shard,
    list_shards,
    open_file,
)
from factory.dataset.shard import ShardLog, read_shard_log
from factory.dataset.verify import checksum_matches
from factory.generate.files_read import add_hashes
from factory.models.interface import Constant
from factory.parallel.executor import Executor
from factory.recipe.identity import changes_from
from factory.recipe.schema import Recipe
from factory.support.errors import FactoryError
from factory.support.file_watch import hashes_as_read
from factory.support.partials import remove_abandoned
from factory.support.progress import log


def stored_header(folder: Path) -> Header | None:
    """Return the index's header, or None if it is absent or damaged and must be rebuilt."""
    if folder.exists() and not folder.is_dir():
        raise FactoryError(f"{folder} is a file. Give a folder for the dataset.")
    index = folder / INDEX_NAME
    if not index.exists():
        return None
    if not is_our_index(index) and (not list_shards(folder) or _is_another_file(index)):
        raise FactoryError(f"{index} was not made by neuro-factory. Choose another folder.")
    return read_index(folder)[0] if index_is_intact(index) else None


def _is_another_file(index: Path) -> bool:
    """Tell sound HDF5 of another kind from an index with a damaged start."""
    with suppress(OSError, RuntimeError), open_file(index) as file:
        return "identity" not in file.attrs
    return False


def stored_identity(folder: Path) -> str | None:
    """Return the identity that the index states, or else that a shard does."""
    header = stored_header(folder)
    if (folder / SUMS_NAME).exists() or (header and header.release):
        raise FactoryError(f"{folder} is a release, which never changes. Choose another folder.")
    if header:
        return header.identity
    sound = (shard for shard in list_shards(folder) if checksum_matches(folder, shard))
    return next((read_shard_log(folder / shard.name)[0] for shard in sound), None)


def stored_files_read(folder: Path) -> dict[str, str]:
    """Return the hashes that the index has of the files which the model read."""
    header = stored_header(folder)
    return hashes_as_read(header.design.hashes) if header else {}


def refuse_changes(folder: Path, stored: str, recipe: Recipe, **others: Any) -> None:
    """Stop if the recipe, or another part of the identity, differs from the stored one."""
    identity, read = json.loads(stored), hashes_as_read(others.get("sha256", {}))
    if read and not hashes_as_read(identity["sha256"]):
        # An earlier release began it. Its index has these hashes once a job has resumed it.
        identity["sha256"] |= stored_files_read(folder) or read
        stored = json.dumps(identity)
    if changes := changes_from(stored, recipe, **others):
        more = [f"  and {len(changes) - 20} more"] if len(changes) > 20 else []
        heading = f"{folder} holds a dataset that was made differently:"
        remedy = "Undo the difference to resume it, or choose another folder."
        raise FactoryError("\n".join([heading, *changes[:20], *more, remedy]))


def refuse_other_stimulus(folder: Path, stored: Header, constants: dict[str, Constant]) -> None:
    """Stop if the stimulus differs from the stored one.

    A file's hash does not show whether the release that began the dataset read it alike.
    """
    before, now = stored.constants.get("stimulus"), constants.get("stimulus")
    if before is None or now is None:
        return
    if before.values.shape == now.values.shape and np.allclose(before.values, now.values):
        return
    raise FactoryError(
        f"{folder} holds a dataset that was made under another stimulus, although the recipe and "
        f"its files are the same: {_describe(before)} in the folder, {_describe(now)} now. Its "
        "stimulus file was read differently then, so check those rows before you use them, and "
        "choose another folder."
    )


def _describe(stimulus: Constant) -> str:
    values, units = stimulus.values, stimulus.attributes["units"]
    return (
        f"{values.min():.4g} to {values.max():.4g} {units} (mean {values.mean():.4g}) for "
        f"{values.shape[-1] * stimulus.attributes['dt_ms']:g} ms"
    )


@dataclass
class SoundShards:
    """The shards that are worth keeping, and what their audits found."""

    shards: list[Shard] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    files_read: dict[str, str] = field(default_factory=dict)


def check_shards(
    folder: Path, identity: str | None, shards: list[Shard], executor: Executor
) -> SoundShards:
    """Check the shards and delete the damaged ones, whose rows are then made again."""
    found = SoundShards()
    logs = executor.map(partial(_sound_log, folder, identity), shards, "Checking shards")
    for shard, shard_log in zip(shards, logs, strict=True):
        if shard_log:
            found.shards.append(shard)
            found.findings += shard_log.findings
            add_hashes(found.files_read, shard_log.files_read)
    return found


def _sound_log(folder: Path, identity: str | None, shard: Shard) -> ShardLog | None:
    path = folder / shard.name
    with suppress(FileNotFoundError):  # another task of an array has found it damaged
        if checksum_matches(folder, shard):
            theirs, shard_log = read_shard_log(path)
            if theirs != identity:
                raise FactoryError(f"{path} belongs to another dataset. Move it away.")
            return shard_log
        log.warning(f"{path} is damaged; its rows will be made again.")
        path.unlink()
    return None


def remove_unfinished(folder: Path) -> None:
    """Delete the files that killed jobs left. A folder is a release in the making, and stays."""
    remove_abandoned(folder)
    remove_abandoned(folder / SHARD_FOLDER)
