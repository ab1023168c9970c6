"""What a fit will do, settled and checked before any model is built."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Generic, Self

import numpy as np

from factory.engines.registry import check_engine
from factory.fitting.tasks.current_clamp.objective import Objective
from factory.fitting.tasks.current_clamp.selection import Selection
from factory.fitting.tasks.current_clamp.targets import AnyTarget, SweepTarget, repeats_among
from factory.models import Overrides, RecipeSource
from factory.models.cell.protocol import MAX_VALUES_PER_ROW
from factory.models.cell.recipe import CellRecipe
from factory.recordings import Recording
from factory.support.arguments import (
    as_path,
    boolean,
    items_of,
    optional,
    positive_number,
    whole_number,
)
from factory.support.errors import FactoryError

FEWEST_EVALUATIONS, MOST_MINUTES = 16, 100_000


@dataclass(frozen=True)
class Settings:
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

    @classmethod
    def of(
        cls, *, hold_out: Any, minutes: Any, evaluations: Any, from_run: Any, seed: Any,
        force: Any, **others: Any,
    ) -> "Settings":  # fmt: skip
        """From the forms that a caller may use."""
        return cls(
            hold_out=[str(pattern) for pattern in items_of(hold_out) if pattern is not None],
            minutes=optional(positive_number, minutes, "minutes"),
            evaluations=optional(
                whole_number, evaluations, "evaluations", FEWEST_EVALUATIONS, 10**10
            ),
            from_run=optional(as_path, from_run, "from_run"),
            seed=whole_number(seed, "seed"),
            force=boolean(force, "force"),
            **others,
        )

    def __post_init__(self) -> None:
        check_engine(self.engine)
        if self.minutes is not None and self.evaluations is not None:
            raise FactoryError("`minutes=` and `evaluations=` both limit the search. Give one.")
        if self.minutes is not None and self.minutes > MOST_MINUTES:
            raise FactoryError(
                f"`minutes=` is {self.minutes:g}, and the limit is {MOST_MINUTES:,}."
            )


@dataclass(frozen=True)
class Assessment:
    """The parts of `fit.json` that depend on the clamp."""

    verdict: dict[str, Any]
    scores: dict[str, Any]
    sweeps: Mapping[Any, dict[str, Any]]  # by target


@dataclass(frozen=True)
class Plan(ABC, Generic[AnyTarget]):
    """Each clamp has a subclass."""

    recording: Recording
    recipe: CellRecipe
    targets: list[AnyTarget]  # every sweep, whole
    selection: Selection[AnyTarget]
    start: dict[str, float] = field(default_factory=dict)  # a trained network's answer

    @classmethod
    @abstractmethod
    def of(cls, recording: Recording, recipe: CellRecipe, hold_out: Sequence[str]) -> Self: ...

    @abstractmethod
    def objective(self) -> Objective: ...

    def nudged_objectives(self, taus_ms: Sequence[float]) -> list[Objective]:
        return []

    @abstractmethod
    def example(self) -> AnyTarget:
        """The sweep that the fitted recipe and the exported model keep as their stimulus."""

    @abstractmethod
    def assess(self, responses: Mapping[AnyTarget, np.ndarray]) -> Assessment:
        """For the model's response to every target."""

    @property
    def spike_threshold_mv(self) -> float | None:
        return None

    def repeated_pairs(self) -> list[tuple[AnyTarget, AnyTarget]]:
        """Each repeat with the next: among the held-out sweeps, or else among all."""
        for targets in (self.selection.held_out, self.targets):
            if pairs := [pair for group in repeats_among(targets) for pair in pairwise(group)]:
                return pairs
        return []

    def verdict(self, judge: Callable[[Any], dict[str, Any]], spread: Any) -> dict[str, Any]:
        """Return what `judge` says, given the error between repeats only if those agree."""
        disagreement = self.selection.disagreement
        return disagreement.limit(judge(None)) if disagreement else judge(spread)

    def grouped_scores(
        self, over: Callable[[Sequence[AnyTarget]], Any], between_repeats: Any
    ) -> dict[str, Any]:
        """`over` gives the scores of some targets, as a dataclass."""
        held_out = self.selection.held_out
        return {
            "held_out": asdict(over(held_out)),
            "fitted": asdict(over(self.selection.fitted)),
            "between_repeats": between_repeats and asdict(between_repeats),
            "held_out_by_protocol": {
                protocol: asdict(over([t for t in held_out if t.sweep.protocol == protocol]))
                for protocol in dict.fromkeys(target.sweep.protocol for target in held_out)
            },
        }

    def identity(self, settings: Settings, hashes: dict[str, str]) -> str:
        """A hash of all that decides the result."""
        choices: list[Any] = [self.recipe.content(), hashes, self.start, int(settings.seed)]
        choices += [float(limit or 0) for limit in (settings.minutes, settings.evaluations)]
        choices += [[self.selection.role_of(t), t.sweep.name, t.dt_ms] for t in self.targets]
        digest = hashlib.sha256(json.dumps(choices, sort_keys=True).encode())
        for target in self.targets:
            digest.update(np.array([target.sweep.voltage_mv, target.sweep.current_na]).tobytes())
        return digest.hexdigest()


def check_lengths(targets: Sequence[SweepTarget], recipe: CellRecipe) -> None:
    for target in targets:
        longest_ms = MAX_VALUES_PER_ROW * min(recipe.dt, target.dt_ms)
        if target.duration_ms > longest_ms:
            raise FactoryError(
                f"{target.sweep.place} lasts {target.duration_ms / 1000:g} s, and a fit takes "
                f"{longest_ms / 1000:g} s at most. Cut it into sweeps."
            )
