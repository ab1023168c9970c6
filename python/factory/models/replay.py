"""Giving a model the stimuli of recorded sweeps or of a dataset, in place of its own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from factory.models import Overrides
from factory.models.interface import Constant
from factory.recipe.schema import Recipe
from factory.recordings import Sweep
from factory.support.errors import FactoryError


def replay_overrides(
    recipe: Mapping[str, Any], sweeps: Sequence[Sweep], folder: Path
) -> dict[str, Any]:
    """Return the overrides that give a channel for each sweep, whose files go into `folder`."""
    if recipe.get("model") != "cell":
        raise FactoryError("Leave out `test_sweeps=`: this model takes no recorded stimulus.")
    from factory.models.cell import replay

    return replay.replay_overrides(recipe, sweeps, folder)


def with_stored_stimuli(
    recipe: Recipe,
    constants: Mapping[str, Constant],
    hashes: Mapping[str, str],
    overrides: Overrides,
) -> Recipe:
    """Return a dataset's recipe under its stored stimuli, unless `overrides` ask for others.

    An override that only says where a stimulus's file is now asks for no other.
    """
    changed = {key.split(".")[0] for key in overrides or () if not key.endswith(".file")}
    if recipe.model != "cell" or changed & {"stimulus", "dt", "duration"}:
        return recipe
    from factory.models.cell import RECIPE, replay

    assert isinstance(recipe, RECIPE)
    return replay.with_stored_stimuli(recipe, constants["stimulus"], hashes)
