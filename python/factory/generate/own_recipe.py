"""Going on with the recipe that a dataset's or a study's own folder stores."""

from pathlib import Path
from typing import Any

from factory.models import Overrides, load_recipe
from factory.models.consent import require_consent
from factory.recipe.schema import Recipe
from factory.support.consent import NeedsConsent


def load_own_recipe(stored: dict[str, Any], overrides: Overrides, folder: Path) -> Recipe:
    """Check a folder's stored recipe. Its code must be code that the user has run, or names."""
    recipe = load_recipe(stored, overrides)
    if recipe.model == "column" and "cell.path" in (overrides or {}):
        return recipe  # the packages are a column's only code
    try:
        require_consent(recipe)
    except NeedsConsent as error:
        remedy = 'name them with `overrides={"cell.path": FOLDER}`'
        if recipe.model != "column":
            remedy = "give the recipe that names them"
        raise NeedsConsent(f"{folder} stores a recipe. {error} To run them, {remedy}.") from None
    return recipe
