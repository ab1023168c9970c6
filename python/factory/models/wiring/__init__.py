"""One neuron with many known inputs, as in Fiers (2024)."""

from factory.models.wiring.single import WiringModel as prepare
from factory.models.wiring.single import WiringRecipe as RECIPE

__all__ = ["RECIPE", "prepare"]
