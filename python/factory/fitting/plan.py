"""What a fit will do, settled and checked before any model is built."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from factory.fitting import recipes
from factory.fitting.selection import Selection, select
from factory.fitting.targets import Target, spike_threshold_mv
from factory.models import Overrides, RecipeSource, check_engine
from factory.models.cell.protocol import MAX_VALUES_PER_ROW
from factory.models.cell.recipe import CellRecipe
from factory.recordings import Recording, require_currents
from factory.support.arguments import positive_number, whole_number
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

    @classmethod
    def of(cls, *, hold_out: Any, from_run: Any, **others: Any) -> "Settings":
        """From the forms that a caller may use."""
        patterns = (
            hold_out
            if isinstance(hold_out, Iterable) and not isinstance(hold_out, str)
            else [hold_out]
        )
        texts = [str(pattern) for pattern in patterns if pattern is not None]
        return cls(hold_out=texts, from_run=Path(from_run) if from_run else None, **others)

    def __post_init__(self) -> None:
        check_engine(self.engine)
        whole_number(self.seed, "seed")
        if self.minutes is not None and self.evaluations is not None:
            raise FactoryError("minutes and evaluations both limit the search. Give one of them.")
        if self.minutes is not None and positive_number(self.minutes, "minutes") > MOST_MINUTES:
            raise FactoryError(f"minutes is {self.minutes:g}, and the limit is {MOST_MINUTES:,}.")
        if self.evaluations is not None:
            whole_number(self.evaluations, "evaluations", FEWEST_EVALUATIONS, 10**10)


@dataclass(frozen=True)
class Plan:
    recording: Recording
    recipe: CellRecipe
    targets: list[Target]  # every sweep, whole
    selection: Selection
    start: dict[str, float]  # a trained network's answer

    def identity(self, settings: Settings, hashes: dict[str, str]) -> str:
        """A hash of all that decides the result."""
        choices: list[Any] = [self.recipe.content(), hashes, self.start, int(settings.seed)]
        choices += [float(limit or 0) for limit in (settings.minutes, settings.evaluations)]
        choices += [[self.selection.role_of(t), t.sweep.name, t.dt_ms] for t in self.targets]
        digest = hashlib.sha256(json.dumps(choices, sort_keys=True).encode())
        for target in self.targets:
            digest.update(np.array([target.voltage_mv, target.sweep.current_na]).tobytes())
        return digest.hexdigest()


def make_plan(recording: Recording, settings: Settings) -> Plan:
    recording = require_currents(recording)
    source, start = settings.recipe, {}
    if settings.from_run and not source:
        from factory.fitting.start import recipe_of

        source = recipe_of(settings.from_run)
    recipe = recipes.read_recipe(source or recipes.DEFAULT_RECIPE, settings.overrides)
    threshold_mv = spike_threshold_mv(recording)
    targets = [Target.whole(sweep, threshold_mv) for sweep in recording]
    for target in targets:
        longest_ms = MAX_VALUES_PER_ROW * min(recipe.dt, target.dt_ms)
        if target.duration_ms > longest_ms:
            raise FactoryError(
                f"{target.sweep.place} lasts {target.duration_ms / 1000:g} s, and a fit takes "
                f"{longest_ms / 1000:g} s at most. Cut it into sweeps."
            )
    selection = select(targets, settings.hold_out)
    if not any(target.active for target in selection.fitted):
        raise FactoryError(
            f"{recording.label}: the current never changes in the sweeps to be fitted, so they say "
            "nothing of the cell's response. Give sweeps with a stimulus, or hold out fewer."
        )
    if settings.from_run:
        from factory.fitting.start import answer_of

        available = [target.sweep for target in targets if target not in selection.held_out]
        start = answer_of(settings.from_run, available)
    return Plan(recording, recipes.sized_to(recipe, selection.simulated), targets, selection, start)
