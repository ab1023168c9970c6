"""What a kind of fit gives to `run_fit`, and the options that all kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic

import numpy as np

from factory.engines.registry import check_engine
from factory.fitting.search.descent import Descent
from factory.fitting.search.ensemble import Ensemble, gather_ensemble
from factory.fitting.search.problem import Evaluator, Problems
from factory.fitting.search.space import Space
from factory.fitting.stored import Fit, Scores, Verdict
from factory.models import Overrides, RecipeSource
from factory.models.interface import Model
from factory.recipe.schema import Recipe
from factory.support.arguments import (
    as_path,
    boolean,
    items_of,
    optional,
    positive_number,
    whole_number,
)
from factory.support.errors import FactoryError
from factory.support.html import Section
from factory.support.progress import log

_EVALUATIONS, _MOST_MINUTES = (16, 10**10), 100_000


@dataclass
class FitOptions:
    """The arguments of `factory.fit` that are not about reading the recording."""

    recipe: RecipeSource | None = None
    overrides: Overrides = None
    hold_out: Sequence[str] = ()
    minutes: float | None = None
    evaluations: int | None = None
    from_run: Path | None = None
    seed: int = 0
    engine: str = "auto"
    workers: int | None = None
    force: bool = False

    def __post_init__(self) -> None:
        self.hold_out = [str(pattern) for pattern in items_of(self.hold_out) if pattern is not None]
        self.minutes = optional(positive_number, self.minutes, "minutes")
        self.evaluations = optional(whole_number, self.evaluations, "evaluations", *_EVALUATIONS)
        self.from_run = optional(as_path, self.from_run, "from_run")
        self.seed, self.force = whole_number(self.seed, "seed"), boolean(self.force, "force")
        check_engine(self.engine)
        if self.minutes is not None and self.evaluations is not None:
            raise FactoryError("`minutes=` and `evaluations=` both limit the search. Give one.")
        if self.minutes is not None and self.minutes > _MOST_MINUTES:
            raise FactoryError(
                f"`minutes=` is {self.minutes:g}, and the limit is {_MOST_MINUTES:,}."
            )


@dataclass(frozen=True)
class Assessment(Generic[Scores]):
    """The parts of a `Fit` that depend on its kind. `cell` and `recording` need a "name"."""

    verdict: Verdict
    scores: Scores
    cell: dict[str, Any]
    recording: dict[str, Any]
    sweeps: list[dict[str, Any]] = field(default_factory=list)
    currents: dict[str, Any] = field(default_factory=dict)
    export: dict[str, Any] = field(default_factory=dict)


class FitTask(ABC, Generic[Scores]):
    """A kind of fit. `run_fit` calls the methods in this order, on the first rank alone."""

    kind: str
    recipe: Recipe
    model: Model
    start: Mapping[str, float] = {}  # values to start from, beside the base values

    @cached_property
    def space(self) -> Space:
        """What is searched. A task may add parameters to its model's."""
        return Space(self.model.design.parameters)

    @abstractmethod
    def problems(self) -> Problems: ...

    @abstractmethod
    def inputs(self) -> tuple[list[Any], Iterable[np.ndarray]]:
        """Return what else decides the result: choices that JSON can hold, and recorded values."""

    def announce(self) -> None:
        log.info(f"Fitting {self.space.dimensions} parameters")

    def ranges(self, descents: list[Descent], evaluator: Evaluator) -> Ensemble:
        return gather_ensemble(descents, evaluator)

    @abstractmethod
    def assess(self, best: np.ndarray, folder: Path) -> Assessment[Scores]:
        """Judge the model with these values, and write its files."""

    @abstractmethod
    def sections(self, fit: Fit[Scores]) -> list[Section]: ...
