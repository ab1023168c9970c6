"""Presets as they were released, so that the command that began a dataset still extends it."""

from typing import Any

from factory.recipe.source import RecipeSource, is_preset

_BRUNEL = {"lfp.morphology_version": 1}
_COLUMN_BACKGROUND_NS = {
    "L1I": 0.284, "L23E": 0.491, "L23I": 0.391, "L4E": 0.264, "L4I": 0.342, "L5E": 0.223,
    "L5I": 0.347, "L6E": 0.279, "L6I": 0.348,
}  # fmt: skip
_OVERRIDES: dict[str, dict[str, Any]] = {
    "brunel": _BRUNEL,
    "brunel-ai": _BRUNEL,
    "brunel-grid": _BRUNEL,
    "column": {"cell": {}, "weights": {"background": _COLUMN_BACKGROUND_NS}},
}


def former_overrides(source: RecipeSource) -> dict[str, Any]:
    """What turns today's preset into the released one. Empty for any other recipe."""
    return _OVERRIDES.get(str(source), {}) if is_preset(source) else {}
