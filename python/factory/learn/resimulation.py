"""The model behind a run, to simulate what the networks predict."""

from contextlib import AbstractContextManager, closing
from dataclasses import dataclass

import numpy as np

from factory.learn.problem import Problem
from factory.learn.run import Source
from factory.models import Overrides, load_recipe, prepare_model
from factory.models.interface import Model, Nudge, Rows, Status
from factory.support.errors import FactoryError, listing


def open_model(source: Source, overrides: Overrides = None) -> AbstractContextManager[Model]:
    """Prepare a dataset's model again, from the files that its recipe names."""
    keys = {key: value for key, value in source.recipe.items() if key != "sampling"}
    try:
        recipe = load_recipe(keys, overrides)
    except FactoryError as error:
        raise FactoryError(
            f"Simulating needs the files that the dataset was made from. {error}"
        ) from None
    model = prepare_model(recipe, "neuron" if source.engine == "neuron" else "auto")
    hashes = model.design.hashes
    changed = [name for name in hashes if source.hashes.get(name, hashes[name]) != hashes[name]]
    if changed := [name for name in changed if not (overrides and name.startswith("stimulus"))]:
        model.close()
        raise FactoryError(f"{listing(changed)} changed after the dataset was made. Restore it.")
    return closing(model)


@dataclass(frozen=True)
class Simulator:
    """One variant of a model, driven by labels."""

    model: Model
    problem: Problem
    variant: int

    def signals(self, labels: np.ndarray, nudge: Nudge | None = None) -> np.ndarray:
        """(rows, channels, samples); NaN for a row that fails."""
        values, design = self.problem.to_physical(labels), self.model.design
        values = values[:, [self.problem.names.index(p.name) for p in design.parameters]]
        rows = Rows(np.full(len(labels), self.variant), values, np.zeros(len(labels), int))
        batch = self.model.simulate_nudged(rows, nudge) if nudge else self.model.simulate(rows)
        signals = batch.signals[self.problem.signal.name]
        signals[batch.status == Status.FAILED] = np.nan
        return signals

    @property
    def free(self) -> np.ndarray:
        """Which labels have an effect."""
        design = self.model.design
        absent = {design.parameters[column].name for column in design.absent[self.variant]}
        return np.array([p.low < p.high and p.name not in absent for p in self.problem.priors])
