"""Models turn parameters and a seed into named signals.

A recipe's `model` key names one of the modules in `_BUILT_IN`, or a Python file, which `user` runs.
Each module defines `RECIPE`, its schema, and `prepare(recipe, engine)`, which returns an
`interface.Model`. One that loads a user's code also defines `check_loading`, and one whose
preparation can be shared out, `prepare_together(recipe, engine, executor)`. One that accepts rows
by their spikes defines `spike_bounds`, and one whose parameters take the place of other keys,
`fix_overridden`.
"""

import importlib
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from factory.engines.registry import check_engine
from factory.models.interface import Model, Signal
from factory.models.spike_rules import SpikeBounds
from factory.parallel.executor import Executor
from factory.recipe.schema import Recipe, is_user_model, validate
from factory.recipe.source import RecipeSource, read_keys
from factory.recipe.stored import is_of_a_release, upgrade_recipe
from factory.support.errors import FactoryError, suggest

Overrides = Mapping[str, Any] | None

_BUILT_IN = {
    "brunel": "brunel",
    "cell": "cell",
    "column": "column",
    "wiring": "wiring",
    "wiring_network": "wiring.recurrent",
}


def load_recipe(source: RecipeSource, overrides: Overrides = None) -> Recipe:
    """Read and check a TOML file, a preset or a mapping. `overrides` has dotted keys."""
    keys, folder = read_keys(source, overrides)
    if is_of_a_release(source):
        keys = upgrade_recipe(keys)
    label = "recipe" if isinstance(source, Mapping) else str(source)
    module = _module(str(keys.setdefault("model", "cell")), label)
    if overrides and hasattr(module, "fix_overridden"):
        module.fix_overridden(keys, overrides)
    return validate(module.RECIPE, keys, folder, label)


def prepare_model(recipe: Recipe, engine: str, executor: Executor | None = None) -> Model:
    check_engine(engine)
    module = _module(recipe.model, "recipe")
    if executor and hasattr(module, "prepare_together"):
        model = module.prepare_together(recipe, engine, executor)
    else:
        model = module.prepare(recipe, engine)
    if unreported := [name for name in recipe.unreported() if name not in model.design.unreported]:
        model.design = replace(model.design, unreported=(*model.design.unreported, *unreported))
    return model


def check_loading(
    recipe: Recipe, hashes: Mapping[str, str], executor: Executor
) -> list[dict[str, Any]]:
    """Compare each piece of a user's code with that code run by itself, and stop if they differ.

    `hashes` are those of the prepared model's design.
    """
    check = getattr(_module(recipe.model, "recipe"), "check_loading", None)
    return check(recipe, hashes, executor) if check else []


def spike_bounds(recipe: Mapping[str, Any], signal: Signal) -> list[SpikeBounds]:
    """Return what a stored recipe's accepted rows keep to. This needs none of its files."""
    if recipe.get("model") not in _BUILT_IN:
        return []
    find = getattr(_module(recipe["model"], "recipe"), "spike_bounds", None)
    return find(recipe, signal) if find else []


def _module(name: str, label: str) -> ModuleType:
    if is_user_model(name):
        return importlib.import_module(f"{__name__}.user")
    if name not in _BUILT_IN:
        raise FactoryError(
            f"{label}: model: there is no model '{name}'. {suggest(name, _BUILT_IN)} "
            "For a model of your own, give the path of its .py file."
        )
    return importlib.import_module(f"{__name__}.{_BUILT_IN[name]}")
