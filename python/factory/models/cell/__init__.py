"""A single cell under current clamp."""

from factory.models.cell.model import CellModel as prepare
from factory.models.cell.plain_check import check_loading
from factory.models.cell.recipe import CellRecipe as RECIPE

__all__ = ["RECIPE", "check_loading", "prepare"]
