"""Giving a model the stimuli of recorded sweeps, in place of its own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from factory.recordings import Sweep
from factory.support.errors import FactoryError


def replay_overrides(
    recipe: Mapping[str, Any], sweeps: Sequence[Sweep], folder: Path
) -> dict[str, Any]:
    """Overrides of a stored recipe, for a channel per sweep. Their files go into `folder`."""
    if recipe.get("model") != "cell":
        raise FactoryError("Leave out `test_sweeps=`: this model takes no recorded stimulus.")
    from factory.models.cell import replay

    return replay.replay_overrides(recipe, sweeps, folder)
