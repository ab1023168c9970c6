"""The model behind a run, to simulate what the networks predict."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from factory.dataset.resimulate import reopen_model
from factory.learn.run import SourceDataset
from factory.learn.targets import Targets
from factory.models import Overrides
from factory.models.interface import Constant, Model, Rows, Status, priors_of
from factory.models.protocols import Nudge, simulate_nudged
from factory.models.replay import replay_overrides
from factory.recordings import Sweep
from factory.support.errors import FactoryError, listing, suggest


@dataclass(frozen=True)
class Overlay:
    """One channel of a trace, and the model's answer to the same stimulus."""

    title: str
    observed: np.ndarray
    simulated: np.ndarray


def open_model(
    source: SourceDataset,
    constants: dict[str, Constant],
    overrides: Overrides = None,
    asked: bool = False,
) -> AbstractContextManager[Model]:
    """Prepare a dataset's model again, from its recipe's files and its stored stimuli.

    A run may be someone else's. So its code runs only if the user `asked`, or has run it before.
    """
    # A hash is kept under its file's key in the recipe, so an override of that key ends its use.
    replaced = tuple(f"{key}." for key in overrides or ())
    hashes = {key: value for key, value in source.hashes.items() if not key.startswith(replaced)}
    return closing(reopen_model(source.recipe, source.engine, hashes, overrides, asked, constants))


@dataclass(frozen=True)
class Resimulator:
    """One variant of a model, driven by labels."""

    model: Model
    targets: Targets
    variant: int

    def signals(self, labels: np.ndarray, nudge: Nudge | None = None) -> np.ndarray:
        """Simulate (rows, channels, samples), with NaN for a row that fails."""
        rows = self.rows(labels)
        batch = simulate_nudged(self.model, rows, nudge)
        signals = batch.signals[self.targets.signal.name]
        signals[batch.status == Status.FAILED] = np.nan
        return signals

    def rows(self, labels: np.ndarray) -> Rows:
        values, design = self.targets.to_physical(labels), self.model.design
        known = dict(zip(self.targets.names, values.T, strict=True))
        columns = [  # an unreported parameter is in the middle of its range
            known.get(prior.name, prior.from_unit(np.full(len(labels), 0.5)))
            for prior in priors_of(design, self.variant)
        ]
        variants = np.full(len(labels), self.variant)
        return Rows(variants, np.column_stack(columns), np.zeros(len(labels), int))

    @property
    def free(self) -> np.ndarray:
        """A mask of the labels that have an effect."""
        design = self.model.design
        absent = {design.parameters[column].name for column in design.absent[self.variant]}
        return np.array([p.low < p.high and p.name not in absent for p in self.targets.priors])


class RunModels:
    """The models of a run's datasets. Each is opened on first use, and closed by `stack`."""

    def __init__(
        self,
        sources: list[SourceDataset],
        targets: Targets,
        constants: dict[str, Constant],
        stack: ExitStack,
        asked: bool,
        cell: str | None = None,
    ) -> None:
        self.targets, self._sources, self._stack, self._cell = targets, sources, stack, cell
        self._constants, self.asked = constants, asked
        self._variants = [name for source in sources for name in source.variants]
        if cell and cell not in self._variants:
            raise FactoryError(f"`cell=`: the run has no '{cell}'. {suggest(cell, self._variants)}")
        self._open: dict[int, Model] = {}

    def numbered(self, source: int, variant: int) -> Resimulator:
        if source not in self._open:
            opening = open_model(self._sources[source], self._constants, asked=self.asked)
            self._open[source] = self._stack.enter_context(opening)
        return Resimulator(self._open[source], self.targets, variant)

    def named(self, variant: str | None) -> Resimulator:
        """Return the cell that the user chose, or else this variant, or else the only one."""
        return self.numbered(*self._locate(variant))

    def replaying(self, sweeps: Sequence[Sweep]) -> Resimulator:
        """Return the model with a channel for each of these sweeps, under its stimulus."""
        number, variant = self._locate(None)
        source, folder = self._sources[number], self._stack.enter_context(TemporaryDirectory())
        overrides = replay_overrides(source.recipe, sweeps, Path(folder))
        model = self._stack.enter_context(
            open_model(source, self._constants, overrides, self.asked)
        )
        return Resimulator(model, self.targets, variant)

    def _locate(self, variant: str | None) -> tuple[int, int]:
        name = self._cell or (variant if variant in self._variants else None)
        if not name and len(set(self._variants)) > 1:
            raise FactoryError(
                f"Say which to simulate with `cell=`: {listing(self._variants, 20)}."
            )
        name = name or self._variants[0]
        number = next(n for n, source in enumerate(self._sources) if name in source.variants)
        return number, self._sources[number].variants.index(name)
