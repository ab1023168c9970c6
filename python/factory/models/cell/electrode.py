"""The pipette's part in a row: the parameters whose targets are `electrode.NAME`."""

import numpy as np

from factory.cells.spec import Address, CellParameter
from factory.engines.interface import Pipette
from factory.models.cell.recipe import LEAST_SERIES_MOHM, CellRecipe, Electrode
from factory.support.errors import FactoryError, suggest

REGION = "electrode"


class ElectrodeRules:
    def __init__(self, recipe: CellRecipe) -> None:
        self._voltage_clamp = recipe.voltage_clamp
        self._in_use = bool(recipe.electrode or recipe.voltage_clamp)
        self._electrode = recipe.electrode or Electrode()
        self.rules: dict[str, CellParameter] = {}
        self._keys: dict[str, str] = {}  # which of the electrode's keys each parameter sets
        for name, rule in recipe.parameters.items() if self._in_use else ():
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
            if key == "series_resistance":
                _check_resistance(name, rule, self._electrode.series_resistance)
            self.rules[name], self._keys[name] = rule, key

    @property
    def notes(self) -> list[str]:
        """Notes on keys that are set, but belong to the other kind of clamp."""
        idle = "bridge" if self._voltage_clamp else "series_resistance"
        names = [f"The parameter {name}" for name, key in self._keys.items() if key == idle]
        if not names and idle in self._electrode.model_dump(exclude_defaults=True):
            names = [f"electrode.{idle}"]
        clamp = "voltage" if self._voltage_clamp else "current"
        return [f"{name} has no effect in {clamp} clamp." for name in names]

    def neutral_value(self, name: str) -> float:
        """Return the parameter's value that leaves the electrode as the recipe has it."""
        return self.rules[name].neutral(getattr(self._electrode, self._keys[name]))

    def pipette(self, names: list[str], values: np.ndarray) -> Pipette | None:
        """Return the pipettes of (rows, parameters) with these names, if one is in use."""
        if not self._in_use:
            return None
        found = {key: np.full(len(values), own) for key, own in self._electrode}
        for name, key in self._keys.items():
            found[key] = self.rules[name].applied(found[key], values[:, names.index(name)])
        tau_ms = np.maximum(found["tau"], 0)
        if not self._voltage_clamp:
            return Pipette(found["bridge"], tau_ms)
        series_mohm = found["series_resistance"]
        if not series_mohm.min(initial=1) > 0:  # values from outside the prior
            raise FactoryError(
                f"A series resistance of {series_mohm.min():g} MΩ was asked for. Give one above 0."
            )
        return Pipette(np.zeros(len(values)), tau_ms, series_mohm)


def _check_resistance(name: str, rule: CellParameter, own_mohm: float) -> None:
    least_mohm = min(rule.applied(own_mohm, rule.low), rule.applied(own_mohm, rule.high))
    if least_mohm < LEAST_SERIES_MOHM:
        raise FactoryError(
            f"parameters.{name}: the series resistance would go down to {least_mohm:g} MΩ. Keep "
            f"it at {LEAST_SERIES_MOHM:g} MΩ or more."
        )
