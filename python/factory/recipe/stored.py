"""Opening a recipe that a dataset, a run, a study or a release stores.

A stored recipe states every key of the release that wrote it. If it lacks a key, its rows were made
before that key existed, and the value that gives those rows may not be today's default.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from factory.recipe.source import RecipeSource, preset_names

_FIRST_COLUMN_CELLS = {"grown": "by-layer", "copies": 0, "below_pia": False, "axon_down": False}
_RELEASE_FILES = "dataset.h5", "SHA256SUMS"


def upgrade_recipe(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored recipe's keys, with the values that its rows had for those that it lacks.

    The argument is left as it is. A recipe that this release stored comes back unchanged.
    """
    keys = dict(stored)
    if keys.get("model") == "brunel":
        lfp = keys.get("lfp")
        if isinstance(lfp, dict) and not lfp.get("excitatory_morphology"):
            keys["lfp"] = _filled(lfp, {"morphology_version": 1})
    elif keys.get("model") == "column":
        keys["cell"] = _filled(keys.get("cell", {}), _FIRST_COLUMN_CELLS)
        weights = keys.get("weights")
        if isinstance(weights, dict) and isinstance(classes := weights.get("background"), dict):
            factors = _filled(weights.get("on_packages", {}), dict.fromkeys(classes, 1.0))
            keys["weights"] = weights | {"on_packages": factors}
    return keys


def _filled(table: Any, values: dict[str, Any]) -> Any:
    if not isinstance(table, dict):
        return table  # validation words the fault
    return table | {key: value for key, value in values.items() if table.get(key) is None}


def is_of_a_release(source: RecipeSource) -> bool:
    """Return whether `source` is the file recipe.toml in a release's folder."""
    if not isinstance(source, str | os.PathLike) or Path(source).name != "recipe.toml":
        return False
    return all(Path(source).with_name(name).is_file() for name in _RELEASE_FILES)


def names_folder(source: RecipeSource, folder: Path) -> bool:
    """Return whether `source` is the output folder itself, which stands for its stored recipe.

    A preset's name means the preset, even where the folder is named after it.
    """
    if not isinstance(source, str | os.PathLike) or str(source) in preset_names():
        return False
    return Path(source).is_dir() and folder.is_dir() and folder.samefile(source)
