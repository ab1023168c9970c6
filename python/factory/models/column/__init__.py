"""The cortical column of Baratham (2021), and the potential at its surface."""

from factory.models.column.model import ColumnModel as prepare
from factory.models.column.recipe import ColumnRecipe as RECIPE

__all__ = ["RECIPE", "prepare"]
