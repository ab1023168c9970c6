"""A user's own simulator, which a recipe names as `model = "file.py"`."""

from factory.models.user.model import UserModel as prepare
from factory.models.user.recipe import UserRecipe as RECIPE

__all__ = ["RECIPE", "prepare"]
