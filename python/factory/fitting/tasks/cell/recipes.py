"""From the recipe that a user names to the one that is searched, and the one that a fit leaves."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from factory.fitting.folder import STIMULUS_FILE, copied_keys
from factory.fitting.start import DEFAULT_RECIPE
from factory.fitting.tasks.cell.targets import SweepTarget
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.recipe.schema import validate
from factory.recipe.source import FIT_RECIPE_FILE, read_keys
from factory.support.arguments import mapping
from factory.support.errors import FactoryError

_SERIES_RESISTANCE = {
    "targets": ["electrode.series_resistance"], "low": 0.5, "high": 100, "base": 10,
    "prior": "log-uniform", "units": "MOhm",
}  # fmt: skip
_SETTLE_MS = 1000.0  # for a recipe that gives none
# The search starts each run near the recorded rest. The fitted model will meet other holding
# currents, and so settles for longer.
_LONGER_SETTLING = 4
_COARSE_FACTOR, _COARSEST_DT_MS = 4, 0.1
_UM2_PER_NF = 1e5  # at 1 µF/cm²
_AREAS_UM2 = 300, 300_000
# What describes a dataset's experiment. A fit's is the recording.
_UNUSED_KEYS, _UNUSED_RECORD_KEYS = ("duration", "accept", "sampling"), ("window", "downsample")


def read_recipe(source: RecipeSource, overrides: Overrides) -> CellRecipe:
    """Return the recipe with an electrode, settling, and a stand-in for its stimulus."""
    label = "recipe" if isinstance(source, Mapping) else str(source)
    for key in mapping(overrides, "overrides"):
        is_kept = key.endswith((".site", ".clamp"))
        if key.split(".")[0] in ("stimulus", *_UNUSED_KEYS) and not is_kept:
            raise FactoryError(
                f"A fit takes its stimuli from the recording, so {key} cannot be set."
            )
    keys, folder = read_keys(source, overrides)
    if (model := keys.setdefault("model", "cell")) != "cell":
        raise FactoryError(
            f'{label} has model = "{model}", but only a recipe of a cell is fitted, or one of your '
            "own model."
        )
    for key in _UNUSED_KEYS:
        keys.pop(key, None)
    for key in _UNUSED_RECORD_KEYS if isinstance(keys.get("record"), dict) else ():
        keys["record"].pop(key, None)
    stimulus = keys.get("stimulus")
    stimulus = stimulus[0] if isinstance(stimulus, list) and stimulus else stimulus
    stimulus = stimulus if isinstance(stimulus, dict) else {}
    kept = {key: stimulus[key] for key in ("site", "clamp") if key in stimulus}
    # Not at 0 mV, which a voltage clamp would remark on.
    offset = -70 if kept.get("clamp") == "voltage" else 0
    keys |= {"stimulus": {"kind": "step", "amplitude": 0, "offset": offset} | kept, "duration": 10}
    keys.setdefault("settle", _SETTLE_MS)
    recipe = validate(CellRecipe, keys, folder, label)
    return recipe if recipe.cell.kind == "izhikevich" else _with_pipette(recipe)  # no current there


def _with_pipette(recipe: CellRecipe) -> CellRecipe:
    """Free what the recipe leaves open of the pipette, and drop what only the other clamp has."""
    keys, default = _keys_of(recipe), read_keys(DEFAULT_RECIPE, {})[0]
    idle = "electrode.bridge" if recipe.voltage_clamp else "electrode.series_resistance"
    own = {name: p for name, p in keys.get("parameters", {}).items() if p["targets"] != [idle]}
    added = {}
    if not recipe.electrode:
        names = ("electrode_tau",) if recipe.voltage_clamp else ("bridge", "electrode_tau")
        added = {name: default["parameters"][name] for name in names}
    is_stated = recipe.electrode and "series_resistance" in recipe.electrode.model_fields_set
    if recipe.voltage_clamp and not is_stated:
        added["series_resistance"] = _SERIES_RESISTANCE
    taken = [p["targets"] for p in own.values()]
    added = {name: p for name, p in added.items() if name not in own and p["targets"] not in taken}
    electrode = keys.get("electrode", default["electrode"])
    return _changed(recipe, {"electrode": electrode, "parameters": own | added})


def with_filter_below(recipe: CellRecipe, rise_ms: float) -> CellRecipe:
    """Return the recipe with the default prior of the electrode's filter ending at `rise_ms`.

    A clamp's transient has the time constants of the filter and of the cell, and is the same if
    they change places, with another series resistance. Its rise lies between the two, and the
    filter is taken to be the faster. A prior of the user's own is left as it is.
    """
    default = read_keys(DEFAULT_RECIPE, {})[0]["parameters"]["electrode_tau"]
    own = _keys_of(recipe).get("parameters", {}).get("electrode_tau", {})
    is_default = all(own.get(end) == default[end] for end in ("low", "high"))
    if not is_default or not default["low"] < rise_ms < default["high"]:
        return recipe
    prior = own | {"high": rise_ms, "base": min(own.get("base", rise_ms), rise_ms / 2)}
    prior["base"] = max(prior["base"], default["low"])
    return _changed(recipe, {"parameters.electrode_tau": prior})


def sized_to(
    recipe: CellRecipe, rest_mv: float, capacitances_nf: Iterable[float | None]
) -> CellRecipe:
    """Give a built-in cell the recorded one's size and first voltage, unless it has its own.

    One set of priors then serves a granule cell and a pyramid.
    """
    cell = recipe.cell
    if cell.kind not in ("generic", "passive"):
        return recipe
    changes: dict[str, Any] = {}
    if cell.v_init is None:
        changes["cell.v_init"] = round(rest_mv)
    if not (cell.area or cell.morphology) and (known_nf := list(filter(None, capacitances_nf))):
        area_um2 = np.clip(_UM2_PER_NF * np.median(known_nf), *_AREAS_UM2)
        # Five sizes to a decade: the search does the rest, and like cells share a compiled kernel.
        changes["cell.area"] = float(f"{10 ** (round(5 * np.log10(area_um2)) / 5):.2g}")
    return _changed(recipe, changes)


def coarse(recipe: CellRecipe) -> CellRecipe:
    dt_ms = max(recipe.dt, min(_COARSE_FACTOR * recipe.dt, _COARSEST_DT_MS))
    return recipe.model_copy(update={"dt": dt_ms})


def write_recipe(
    folder: Path, recipe: CellRecipe, model: CellModel, values: np.ndarray, example: SweepTarget
) -> None:
    """Write a recipe whose base values are `values`, and that needs no file from outside."""
    keys = copied_keys(recipe, folder, model.design.hashes)
    for key in ("duration", "conductances"):  # the file gives one, and the other is written out
        keys.pop(key, None)
    keys["description"] = "A fitted cell. The base values are its best model."
    keys["dt"], keys["settle"] = recipe.dt, min(_LONGER_SETTLING * recipe.settle, 10**5)
    keys["stimulus"] = {"file": STIMULUS_FILE, "site": recipe.stimulus[0].site, "clean": True}
    if recipe.voltage_clamp:
        keys["stimulus"] |= {"clamp": "voltage", "offset": 0.0}  # the file has the holding voltage
    keys["parameters"] = {
        prior.name: model.rules[prior.name].model_dump(mode="json", exclude_defaults=True)
        | {"base": value}
        for prior, value in zip(model.design.parameters, values.tolist(), strict=True)
    }
    (folder / FIT_RECIPE_FILE).write_text(tomli_w.dumps(keys), "utf-8")
    time_ms = example.dt_ms * np.arange(len(example.stimulus))
    heading = "command (mV)" if recipe.voltage_clamp else "I (nA)"
    np.savetxt(
        folder / STIMULUS_FILE, np.column_stack([time_ms, example.stimulus]), ["%.10g", "%.7g"],
        ",", header=f"time (ms),{heading}", comments="",
    )  # fmt: skip


def _keys_of(recipe: CellRecipe) -> dict[str, Any]:
    return recipe.model_dump(mode="json", exclude_defaults=True)


def _changed(recipe: CellRecipe, changes: dict[str, Any]) -> CellRecipe:
    changed = load_recipe(_keys_of(recipe), changes)
    assert isinstance(changed, CellRecipe)
    return changed
