"""Giving a model the stimuli of recorded sweeps or of a dataset, in place of its own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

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
    site = {"site": recipe["stimulus"][0]["site"]}
    return {
        "stimulus": [_as_stimulus(sweep, folder, n) | site for n, sweep in enumerate(sweeps)],
        "duration": recipe.get("duration"),
        "record.sites": recipe["record"]["sites"][:1],
        "accept.spikes": [],  # those rules were written for another stimulus
    }


def _as_stimulus(sweep: Sweep, folder: Path, number: int) -> dict[str, Any]:
    """Write a sweep's stimulus to a file, and return the recipe's keys for it."""
    is_clamped = sweep.clamp == "voltage"
    if not sweep.has_stimulus:
        what = "command" if is_clamped else "injected current"
        raise FactoryError(
            f"`test_sweeps=`: {sweep.place} holds no {what} to give the model. Name the files of "
            "the stimuli too."
        )
    path, heading = folder / f"sweep{number}.csv", "command (mV)" if is_clamped else "I (nA)"
    np.savetxt(path, sweep.stimulus, "%.9g", header=heading, comments="")
    keys = {"file": path, "dt": sweep.dt_ms, "name": path.stem, "clamp": sweep.clamp}
    return keys | {"clean": False, "offset": 0}  # it is cleaned, and has its holding level


def with_stored_stimuli(
    recipe: Recipe,
    constants: Mapping[str, Constant],
    hashes: Mapping[str, str],
    overrides: Overrides,
) -> Recipe:
    """Return a dataset's recipe under its stored stimuli, unless `overrides` ask for others.

    An override that only says where a stimulus's file is now asks for no other. A dataset whose
    hashes name no treatment of a stimulus had it read at each step and uncleaned, which its keys
    need not give.
    """
    changed = {key.split(".")[0] for key in overrides or () if not key.endswith(".file")}
    if recipe.model != "cell" or changed & {"stimulus", "dt", "duration"}:
        return recipe
    from factory.models.cell import RECIPE

    assert isinstance(recipe, RECIPE)
    stored = constants["stimulus"]
    stimuli = [
        item if any(key.startswith(f"stimulus.{n} ") for key in hashes) else item.as_stored(command)
        for n, (item, command) in enumerate(zip(recipe.stimulus, stored.values, strict=True))
    ]
    return recipe.model_copy(update={"stimulus": stimuli})
