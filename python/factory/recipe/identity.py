"""Whether stored results were made as new ones would be."""

import json
from typing import Any

from factory.recipe.schema import Recipe
from factory.recipe.stored import upgrade_recipe

_UNSET = "(not set)"


def recipe_in(identity: str) -> dict[str, Any]:
    """Return the recipe of a stored identity. It has no description, and none of its paths."""
    return upgrade_recipe(json.loads(identity)["recipe"])


def changes_from(stored: str, recipe: Recipe, **others: Any) -> list[str]:
    """Describe each difference from a stored identity, in its recipe or these other parts."""
    identity = json.loads(stored)
    before = _flatten(recipe_in(stored)) | _flatten({key: identity[key] for key in others})
    now = _flatten(recipe.content()) | _flatten(others)
    # A key that a later release adds is no change while it has its default.
    stated = _flatten(recipe.content(changed_only=True)) | _flatten(others)
    return [
        f"  {key}: {before.get(key, _UNSET)} in the folder, {now.get(key, _UNSET)} now"
        for key in before | stated
        if before.get(key, _UNSET) != now.get(key, _UNSET)
    ]


def _flatten(value: Any, prefix: str = "") -> dict[str, Any]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {} if value is None else {prefix.rstrip("."): value}
    return {
        k: v for key, item in value.items() for k, v in _flatten(item, f"{prefix}{key}.").items()
    }
