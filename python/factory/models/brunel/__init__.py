"""Brunel's (2000) network, and its local field potential as in Skaar et al. (2020)."""

from factory.models.brunel.model import BrunelModel as prepare
from factory.models.brunel.recipe import BrunelRecipe as RECIPE
from factory.models.brunel.recipe import fix_overridden

__all__ = ["RECIPE", "fix_overridden", "prepare"]
