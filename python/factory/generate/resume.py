"""What a folder already holds, and whether a job may add to it."""

import json
from pathlib import Path
from typing import Any

from factory.dataset.index import Header, check_version, index_is_intact, is_our_index, read_index
from factory.dataset.layout import INDEX_NAME, SHARD_FOLDER, Shard, list_shards, open_file
from factory.dataset.verify import checksum_matches
from factory.recipe.schema import Recipe
from factory.support.errors import FactoryError
from factory.support.files import PARTIAL_SUFFIX
from factory.support.progress import log

_UNSET = "(not set)"


def stored_header(folder: Path) -> Header | None:
    """None if there is no index, or only a damaged one, which will be rebuilt."""
    if folder.exists() and not folder.is_dir():
        raise FactoryError(f"{folder} is a file. Give -o a folder for the dataset.")
    index = folder / INDEX_NAME
    if not index.exists():
        return None
    if not is_our_index(index) and not list_shards(folder):
        raise FactoryError(f"{index} was not made by neuro-factory. Choose another folder.")
    return read_index(folder)[0] if index_is_intact(index) else None


def stored_identity(folder: Path) -> str | None:
    """From the index, or else from a shard."""
    if header := stored_header(folder):
        return header.identity
    sound = (shard for shard in list_shards(folder) if checksum_matches(folder, shard))
    return next((_identity_of(folder, shard) for shard in sound), None)


def _identity_of(folder: Path, shard: Shard) -> str:
    with open_file(folder / shard.name) as file:
        check_version(file, folder / shard.name)
        return file.attrs["identity"]


def refuse_changes(folder: Path, stored: str, recipe: Recipe, **others: Any) -> None:
    """Compare the recipe, and the other parts of an identity that are known so far."""
    identity = json.loads(stored)
    before = _flatten(identity["recipe"]) | _flatten({key: identity[key] for key in others})
    now = _flatten(recipe.content()) | _flatten(others)
    # A key that a later release adds is no change while it has its default.
    stated = _flatten(recipe.content(changed_only=True)) | _flatten(others)
    changes = [
        f"  {key}: {before.get(key, _UNSET)} in the folder, {now.get(key, _UNSET)} now"
        for key in before | stated
        if before.get(key, _UNSET) != now.get(key, _UNSET)
    ]
    if changes:
        more = [f"  and {len(changes) - 20} more"] if len(changes) > 20 else []
        raise FactoryError(
            "\n".join(
                [f"{folder} holds a dataset that was made differently:", *changes[:20], *more]
            )
            + "\nUndo the difference to resume it, or choose another folder."
        )


def _flatten(value: Any, prefix: str = "") -> dict[str, Any]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {} if value is None else {prefix.rstrip("."): value}
    return {
        k: v for key, item in value.items() for k, v in _flatten(item, f"{prefix}{key}.").items()
    }


def sound_shards(folder: Path, identity: str) -> list[Shard]:
    """The shards worth keeping. Damaged and unfinished ones go, and their rows are made again."""
    for place in (folder, folder / SHARD_FOLDER):
        for path in place.glob(f".*{PARTIAL_SUFFIX}"):
            path.unlink()
    sound: list[Shard] = []
    for shard in list_shards(folder):
        if not checksum_matches(folder, shard):
            log.warning(f"{folder / shard.name} is damaged; its rows will be made again.")
        elif _identity_of(folder, shard) != identity:
            raise FactoryError(f"{folder / shard.name} belongs to another dataset. Move it away.")
        elif not sound or shard.start >= sound[-1].stop:
            sound.append(shard)
            continue
        (folder / shard.name).unlink()
    return sound
