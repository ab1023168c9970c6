"""One simulation, which stores nothing."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from factory.engines.registry import prefer_reference
from factory.generate.first_use import prepare_checked_model
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.interface import Parameter, Rows, Signal
from factory.models.protocols import Raster, raster_of, simulate_whole
from factory.recipe.source import is_a_fit
from factory.support.arguments import items_of, mapping, number
from factory.support.errors import FactoryError, listing, suggest
from factory.support.progress import log
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Values = Mapping[str, float] | ArrayLike | None


@dataclass(frozen=True)
class Trace(Tabular):
    """One signal of one run.

    Attributes:
        signal: Its name, units, channels and `time_ms`.
        values: (channels, samples), in the signal's units.
        raster: For a circuit, a few of the spikes behind it: `neuron` and `time_ms`.
    """

    signal: Signal
    values: np.ndarray
    raster: Raster | None = None

    def table(self) -> Columns:
        """Return the column "time_ms", and one for each channel, such as "voltage_soma_mV".

        Examples:
            >>> list(factory.simulate("hh-7")["voltage"].table())
            ['time_ms', 'voltage_soma_mV']
        """
        signal = self.signal
        names = (f"{signal.name}_{channel}_{signal.units}" for channel in signal.channels)
        return {"time_ms": signal.time_ms} | dict(zip(names, self.values, strict=True))

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of each channel; for a circuit, with spikes and spectra.

        Examples:
            >>> factory.simulate("hh-7")["voltage"].plot().savefig("trace.png")
        """
        from factory.generate.plots import plot_run

        return plot_run([(self.signal, self.values)], self.raster)


def simulate(
    recipe: RecipeSource,
    parameters: Values = None,
    *,
    overrides: Overrides = None,
    engine: str = "auto",
) -> dict[str, Trace]:
    """Simulate one run, whole: with no window or down-sampling.

    Args:
        recipe: A preset's name, a TOML file, a fit's folder, or a dict of recipe keys.
        parameters: Values by name, in the recipe's units; the others keep their base value. Or one
            row of them all, as a dataset has it.
        overrides: Dotted recipe keys and their values.
        engine: "auto", "vector" or "neuron".

    Returns:
        For each signal a `Trace`, with `values` as (channels, samples), the `signal` that describes
        them, and the methods `plot`, `to_csv` and `to_frame`.

    Examples:
        >>> trace = factory.simulate("hh-7", {"gl": 0.6})["voltage"]
        >>> trace.signal.units, trace.signal.channels
        ('mV', ('soma',))
    """
    # A fit's one run is NEURON's, and so its exported model's. Over a long train of spikes,
    # float32 moves the last ones by a fraction of a millisecond.
    checked = load_recipe(recipe, overrides)
    if is_a_fit(recipe) and checked.model == "cell":
        engine = prefer_reference(engine)
    with closing(prepare_checked_model(checked, engine)) as model:
        design = model.design
        if len(design.variants) > 1:
            raise FactoryError(
                f"One run takes one {design.variant_column}, not {listing(design.variants)}."
            )
        values = chosen_values(design.parameters, parameters)
        for note in design.notes:
            log.info(note)
        row = Rows.of(values[None])
        whole, raster = simulate_whole(model, row), raster_of(model, row)
        return {signal.name: Trace(signal, data, raster) for signal, data in whole}


def chosen_values(priors: Sequence[Parameter], given: Values) -> np.ndarray:
    """Return the base values, but for those given by name or as a whole row."""
    values = {parameter.name: parameter.base for parameter in priors}
    if given is not None and not hasattr(given, "items"):
        row = items_of(given)
        if len(row) != len(values) or any(isinstance(value, list | dict) for value in row):
            raise FactoryError(
                f"`parameters=` must be a dict, or a number for each of {listing(values, 20)}. "
                "factory.Simulator runs many rows at once."
            )
        given = dict(zip(values, row, strict=True))
    for name, value in mapping(given, "parameters").items():
        if name not in values:
            raise FactoryError(f"The recipe has no parameter '{name}'. {suggest(name, values)}")
        values[name] = number(value, f"The parameter {name}")
    return np.array(list(values.values()), float)
