"""Which of a user's code a recipe runs, and whether the user has agreed to that."""

from factory.cells.formats.blue_brain import code_of_packages
from factory.cells.formats.registry import find_cells
from factory.cells.spec import CellSpec
from factory.models.user.recipe import UserRecipe
from factory.recipe.schema import Recipe
from factory.support.consent import NeedsConsent, UserCode, has_run, remember
from factory.support.errors import listing


def require_consent(recipe: Recipe) -> None:
    """Raise NeedsConsent if the recipe has code that this user has never run. None of it runs."""
    if unknown := [code.entry for code in _code_of(recipe) if not has_run(code)]:
        raise NeedsConsent(
            f"That would run the code in {listing(unknown, 3)}, and you have not run these very "
            "files before."
        )


def remember_packages(recipe: Recipe) -> None:
    """Note that the user has run a column's packages. Other models note their own code."""
    for code in _packages_of(recipe):
        remember(code)


def _code_of(recipe: Recipe) -> list[UserCode]:
    if isinstance(recipe, UserRecipe):
        return [recipe.code()]
    if isinstance(spec := getattr(recipe, "cell", None), CellSpec):
        return [cell.format.code(cell) for cell in find_cells(spec)] if spec.path else []
    return _packages_of(recipe)


def _packages_of(recipe: Recipe) -> list[UserCode]:
    cells = getattr(recipe, "cell", None)
    path = None if isinstance(cells, CellSpec) else getattr(cells, "path", None)
    return code_of_packages(path) if path else []
