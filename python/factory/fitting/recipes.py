"""From the recipe that a user names to the one that is searched, and the one that a fit leaves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from factory.dataset.layout import INPUT_FOLDER
from factory.fitting.size import estimate_area_um2
from factory.fitting.targets import Target
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.recipe.schema import validate
from factory.recipe.source import FIT_RECIPE_FILE, read_keys
from factory.support.errors import FactoryError

DEFAULT_RECIPE = "generic"
STIMULUS_FILE = "stimulus.csv"

_SETTLE_MS = 1000.0  # for a recipe that gives none
# The search starts each run near the recorded rest. The fitted model will meet other holding
# currents, and so settles for longer.
_LONGER_SETTLING = 4
_COARSE_FACTOR, _COARSEST_DT_MS = 4, 0.1
# What describes a dataset's experiment. A fit's is the recording.
_UNUSED_KEYS, _UNUSED_RECORD_KEYS = ("duration", "accept", "sampling"), ("window", "downsample")


def read_recipe(source: RecipeSource, overrides: Overrides) -> CellRecipe:
    """With an electrode, with settling, and with a stand-in for its stimulus."""
    label = "recipe" if isinstance(source, Mapping) else str(source)
    for key in overrides or {}:
        if key.split(".")[0] in ("stimulus", *_UNUSED_KEYS) and not key.endswith(".site"):
            raise FactoryError(
                f"A fit takes its stimuli from the recording, so {key} cannot be set."
            )
    keys, folder = read_keys(source, overrides or {})
    if (model := keys.setdefault("model", "cell")) != "cell":
        raise FactoryError(f'{label} has model = "{model}", but only a recipe of a cell is fitted.')
    for key in _UNUSED_KEYS:
        keys.pop(key, None)
    for key in _UNUSED_RECORD_KEYS if isinstance(keys.get("record"), dict) else ():
        keys["record"].pop(key, None)
    stimulus = keys.get("stimulus")
    stimulus = stimulus[0] if isinstance(stimulus, list) and stimulus else stimulus
    site = stimulus.get("site", "soma") if isinstance(stimulus, dict) else "soma"
    keys |= {"stimulus": {"kind": "step", "amplitude": 0, "site": site}, "duration": 10}
    keys.setdefault("settle", _SETTLE_MS)
    recipe = validate(CellRecipe, keys, folder, label)
    if recipe.electrode or recipe.cell.kind == "izhikevich":  # whose input is no current
        return recipe
    default = read_keys(DEFAULT_RECIPE, {})[0]
    own = _keys_of(recipe).get("parameters", {})
    pipette = {name: default["parameters"][name] for name in ("bridge", "electrode_tau")}
    return _changed(recipe, {"electrode": default["electrode"], "parameters": own | pipette | own})


def sized_to(recipe: CellRecipe, targets: Sequence[Target]) -> CellRecipe:
    """A built-in cell gets the recorded one's size and resting voltage, unless it has its own."""
    cell = recipe.cell
    if cell.kind not in ("generic", "passive"):
        return recipe
    changes: dict[str, Any] = {}
    if cell.v_init is None:
        changes["cell.v_init"] = round(float(np.median([t.baseline_mv for t in targets])))
    if not (cell.area or cell.morphology) and (area_um2 := estimate_area_um2(targets)):
        changes["cell.area"] = area_um2
    return _changed(recipe, changes)


def coarse(recipe: CellRecipe) -> CellRecipe:
    dt_ms = max(recipe.dt, min(_COARSE_FACTOR * recipe.dt, _COARSEST_DT_MS))
    return recipe.model_copy(update={"dt": dt_ms})


def write_recipe(
    folder: Path, recipe: CellRecipe, model: CellModel, values: np.ndarray, example: Target
) -> None:
    """Its base values are `values`, and it needs nothing from outside the folder."""
    places: dict[Path, str] = {}

    def copied(path: Path) -> str:
        if path not in places:
            home, inputs = Path(INPUT_FOLDER, str(len(places))), recipe.files_behind(path)
            places[path] = (home / path.relative_to(inputs.root)).as_posix()
            inputs.copy_to(folder / home)
        return places[path]

    keys = recipe.model_dump(mode="json", exclude_defaults=True, context=copied)
    for key in ("duration", "conductances"):  # the file gives one, and the other is written out
        keys.pop(key, None)
    keys["description"] = "A fitted cell. The base values are its best model."
    keys["dt"], keys["settle"] = recipe.dt, min(_LONGER_SETTLING * recipe.settle, 10**5)
    keys["stimulus"] = {"file": STIMULUS_FILE, "site": recipe.stimulus[0].site, "clean": True}
    keys["parameters"] = {
        prior.name: model.rules[prior.name].model_dump(mode="json", exclude_defaults=True)
        | {"base": value}
        for prior, value in zip(model.design.parameters, values.tolist(), strict=True)
    }
    (folder / FIT_RECIPE_FILE).write_text(tomli_w.dumps(keys), "utf-8")
    time_ms = example.dt_ms * np.arange(len(example.current_na))
    np.savetxt(
        folder / STIMULUS_FILE, np.column_stack([time_ms, example.current_na]), ["%.10g", "%.7g"],
        ",", header="time (ms),I (nA)", comments="",
    )  # fmt: skip


def _keys_of(recipe: CellRecipe) -> dict[str, Any]:
    return recipe.model_dump(mode="json", exclude_defaults=True)


def _changed(recipe: CellRecipe, changes: dict[str, Any]) -> CellRecipe:
    changed = load_recipe(_keys_of(recipe), changes)
    assert isinstance(changed, CellRecipe)
    return changed
