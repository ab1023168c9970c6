"""The model behind a run, to simulate what the networks predict."""

from contextlib import AbstractContextManager, closing
from dataclasses import dataclass

import numpy as np

from factory.dataset.resimulate import reopen_model
from factory.learn.run import Source
from factory.learn.targets import Targets
from factory.models import Overrides
from factory.models.interface import Model, Nudge, Rows, Status


def open_model(source: Source, overrides: Overrides = None) -> AbstractContextManager[Model]:
    """Prepare a dataset's model again, from the files that its recipe names."""
    hashes = {
        name: value
        for name, value in source.hashes.items()
        if not (overrides and name.startswith("stimulus"))  # the overrides give another
    }
    return closing(reopen_model(source.recipe, source.engine, hashes, overrides))


@dataclass(frozen=True)
class Simulator:
    """One variant of a model, driven by labels."""

    model: Model
    targets: Targets
    variant: int

    def signals(self, labels: np.ndarray, nudge: Nudge | None = None) -> np.ndarray:
        """(rows, channels, samples); NaN for a row that fails."""
        rows = self.rows(labels)
        batch = self.model.simulate_nudged(rows, nudge) if nudge else self.model.simulate(rows)
        signals = batch.signals[self.targets.signal.name]
        signals[batch.status == Status.FAILED] = np.nan
        return signals

    def rows(self, labels: np.ndarray) -> Rows:
        values, design = self.targets.to_physical(labels), self.model.design
        values = values[:, [self.targets.names.index(p.name) for p in design.parameters]]
        return Rows(np.full(len(labels), self.variant), values, np.zeros(len(labels), int))

    @property
    def free(self) -> np.ndarray:
        """Which labels have an effect."""
        design = self.model.design
        absent = {design.parameters[column].name for column in design.absent[self.variant]}
        return np.array([p.low < p.high and p.name not in absent for p in self.targets.priors])
