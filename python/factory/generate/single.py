"""One simulation, which stores nothing."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from factory.generate.first_use import prepare_checked_model
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.interface import Parameter, Rows, Signal, Spikes
from factory.recipe.source import is_a_fit
from factory.support.errors import FactoryError, listing, suggest
from factory.support.progress import log


@dataclass(frozen=True)
class Trace:
    """One signal of one run."""

    signal: Signal
    values: np.ndarray  # (channels, samples), in the signal's units
    raster: Spikes | None = None  # for a network: a few of the spikes behind it


def simulate(
    recipe: RecipeSource,
    parameters: Mapping[str, float] | None = None,
    *,
    overrides: Overrides = None,
    engine: str = "auto",
) -> dict[str, Trace]:
    """One run at the base values, but for `parameters`: whole, with no window or down-sampling."""
    # A fit's one run is NEURON's, and so its exported model's. Over a long train of spikes,
    # float32 moves the last ones by a fraction of a millisecond.
    checked = load_recipe(recipe, overrides)
    if engine == "auto" and is_a_fit(recipe) and checked.model == "cell":
        engine = "neuron"
    with closing(prepare_checked_model(checked, engine)) as model:
        design = model.design
        if len(design.variants) > 1:
            raise FactoryError(
                f"One run takes one {design.variant_column}, not {listing(design.variants)}."
            )
        values = chosen_values(design.parameters, parameters or {})
        for note in design.notes:
            log.info(note)
        row = Rows.of(values[None])
        whole, raster = model.simulate_whole(row), model.raster(row)
        return {signal.name: Trace(signal, data, raster) for signal, data in whole}


def chosen_values(priors: Sequence[Parameter], given: Mapping[str, float]) -> np.ndarray:
    """The base values, but for those given."""
    values = {parameter.name: parameter.base for parameter in priors}
    for name, value in given.items():
        if name not in values:
            raise FactoryError(f"The recipe has no parameter '{name}'. {suggest(name, values)}")
        if isinstance(value, bool | str | list | dict) or not math.isfinite(value):
            raise FactoryError(f"The parameter {name} must be a finite number, not '{value}'.")
        values[name] = value
    return np.array(list(values.values()), float)
