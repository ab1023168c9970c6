"""Keeping a dataset's rows to one version of each file that its model reads."""

from collections.abc import Mapping
from pathlib import Path

from factory.recipe.schema import Recipe
from factory.support.errors import FactoryError, listing
from factory.support.file_watch import AS_READ


def add_hashes(known: dict[str, str], found: Mapping[str, str]) -> None:
    """Add the hashes of what some rows read to those of the others. They must agree."""
    if changed := [name for name, value in found.items() if known.setdefault(name, value) != value]:
        raise FactoryError(
            f"{_names(changed)} changed while the dataset was being made, so its rows would be of "
            "two models. Restore it, or choose another folder."
        )


def refuse_changed_files(folder: Path, recipe: Recipe, stored: Mapping[str, str]) -> None:
    """Stop if a file that the folder's rows were made from is not as it was."""
    if changed := recipe.changed_files(stored):
        raise FactoryError(
            f"{folder} holds a dataset that was made differently: its model read "
            f"{_names(changed)}, which has changed or is gone. Restore it to resume, or choose "
            "another folder."
        )


def _names(keys: list[str]) -> str:
    return listing(key.removesuffix(AS_READ) for key in keys)
