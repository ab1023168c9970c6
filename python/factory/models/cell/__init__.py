"""One or several cells, under current or voltage clamp."""

from factory.models.cell.acceptance import spike_bounds
from factory.models.cell.model import CellModel
from factory.models.cell.plain_check import check_loading
from factory.models.cell.recipe import CellRecipe as RECIPE

prepare = prepare_together = CellModel

__all__ = ["RECIPE", "check_loading", "prepare", "prepare_together", "spike_bounds"]
