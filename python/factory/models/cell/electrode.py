"""The pipette's part in a row: the parameters whose targets are `electrode.NAME`."""

import numpy as np

from factory.cells.spec import Address, CellParameter
from factory.engines.experiment import Pipette
from factory.models.cell.recipe import CellRecipe, Electrode
from factory.support.errors import FactoryError, suggest

REGION = "electrode"


class ElectrodeRules:
    def __init__(self, recipe: CellRecipe) -> None:
        self._electrode = recipe.electrode
        self.rules: dict[str, CellParameter] = {}
        self._keys: dict[str, str] = {}  # which of the electrode's keys each parameter sets
        for name, rule in recipe.parameters.items() if recipe.electrode else ():
            addresses = [Address.parse(text) for text in rule.targets]
            if all(address.region != REGION for address in addresses):
                continue
            key = addresses[0].name
            if len(addresses) > 1:
                raise FactoryError(f"parameters.{name}: the electrode cannot be tied. Split it.")
            if key not in Electrode.model_fields:
                hint = suggest(key, Electrode.model_fields)
                raise FactoryError(f"parameters.{name}: the electrode has no '{key}'. {hint}")
            if key == "tau" and min(rule.applied(1, rule.low), rule.applied(1, rule.high)) < 0:
                raise FactoryError(f"parameters.{name}: a time constant cannot be negative.")
            self.rules[name], self._keys[name] = rule, key

    def neutral_value(self, name: str) -> float:
        """The parameter's value that leaves the electrode as the recipe has it."""
        return self.rules[name].neutral(getattr(self._electrode, self._keys[name]))

    def pipette(self, names: list[str], values: np.ndarray) -> Pipette | None:
        """For (rows, parameters) with these names."""
        if not self._electrode:
            return None
        found = {key: np.full(len(values), own) for key, own in self._electrode}
        for name, key in self._keys.items():
            found[key] = self.rules[name].applied(found[key], values[:, names.index(name)])
        return Pipette(found["bridge"], np.maximum(found["tau"], 0))
