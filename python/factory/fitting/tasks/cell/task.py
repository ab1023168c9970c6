"""The fit of a cell to its sweeps, in either clamp."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Generic

import numpy as np

from factory.engines.registry import REFERENCE
from factory.fitting.search.problem import Problems
from factory.fitting.start import answer_of
from factory.fitting.stored import CellScores, Verdict
from factory.fitting.task import Assessment, FitOptions, FitTask
from factory.fitting.tasks.cell import recipes
from factory.fitting.tasks.cell.export import engines_differ, export_model
from factory.fitting.tasks.cell.problem import CellProblem, Objective
from factory.fitting.tasks.cell.reduced import lumping_for
from factory.fitting.tasks.cell.selection import Selection
from factory.fitting.tasks.cell.targets import AnyTarget
from factory.models import load_recipe
from factory.models.cell.model import CellModel
from factory.models.cell.protocol import MAX_VALUES_PER_ROW
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Rows
from factory.recipe.source import FIT_RECIPE_FILE
from factory.recordings import Recording
from factory.support.errors import FactoryError
from factory.support.progress import log

_LONGEST_EXAMPLE_MS = 3000  # of what NEURON runs for the currents' shares and the export's check
_SWEEPS_AT_A_TIME = 64
_TOTALS = "sweeps", "spike_count_error", "spikes_off"  # which only groups of sweeps show


class CellTask(FitTask[CellScores], Generic[AnyTarget]):
    """The sweeps are chosen and checked before any model is built. Each clamp has a subclass."""

    recipe: CellRecipe
    spike_threshold_mv: float | None = None
    responses: dict[AnyTarget, np.ndarray]  # of the best model, once it is assessed
    score: Callable[..., Any]  # gives a dataclass of measures, for a target and a response
    combine: Callable[..., Any]  # gives the same for a list of those
    judge: Callable[..., Verdict]  # takes those held out, fitted, and between repeats

    def __init__(
        self,
        recording: Recording,
        recipe: CellRecipe,
        selection: Selection[AnyTarget],
        options: FitOptions,
    ) -> None:
        self.recording, self.recipe, self.selection = recording, recipe, selection
        self.targets, self._engine = selection.targets, options.engine
        for target in self.targets:
            longest_ms = MAX_VALUES_PER_ROW * min(recipe.dt, target.dt_ms)
            if target.duration_ms > longest_ms:
                raise FactoryError(
                    f"{target.sweep.place} lasts {target.duration_ms / 1000:g} s, and a fit takes "
                    f"{longest_ms / 1000:g} s at most. Cut it into sweeps."
                )
        if not any(target.active for target in selection.fitted):
            raise FactoryError(
                f"{recording.label}: the {recipe.stimulus[0].clamp} never changes in the sweeps to "
                "be fitted, so they say nothing of the cell's response. Give sweeps with a "
                "stimulus, or hold out fewer."
            )
        if options.from_run:
            seen = [t.sweep for t in selection.available if t not in selection.held_out]
            self.start = answer_of(options.from_run, seen)

    @abstractmethod
    def objective(self) -> Objective: ...

    def nudged_objectives(self, taus_ms: Sequence[float]) -> list[Objective]:
        return []

    def example(self) -> AnyTarget:
        """Return the sweep that the fitted recipe and the exported model keep as their stimulus."""
        return max(self.selection.simulated, key=lambda target: abs(target.amplitude))

    @abstractmethod
    def describe(self, target: AnyTarget) -> dict[str, float]: ...

    @cached_property
    def model(self) -> CellModel:  # type: ignore[override]
        return CellModel(self.recipe.exact(), self._engine)

    def problems(self) -> Problems:
        model, dt_ms, objective = self.model, self.recipe.dt, self.objective()
        injections = [target.injection(dt_ms) for target in self.selection.fitted]
        lumping = lumping_for(model, self.recipe, injections)
        nudged = self.nudged_objectives(model.nudge_times_ms[1:])
        rough = recipes.coarse(self.recipe.exact())
        with closing(CellModel(rough, self._engine)) as coarse:
            return Problems(
                CellProblem(model, objective, dt_ms),
                CellProblem(model.lumped(lumping), objective, dt_ms) if lumping else None,
                CellProblem(coarse.lumped(lumping) if lumping else coarse, objective, rough.dt),
                [CellProblem(model, each, dt_ms) for each in nudged],
            )

    def inputs(self) -> tuple[list[Any], Iterable[np.ndarray]]:
        roles = [[self.selection.role_of(t), t.sweep.name, t.dt_ms] for t in self.targets]
        return roles, (np.array([t.sweep.voltage_mv, t.sweep.current_na]) for t in self.targets)

    def announce(self) -> None:
        selection = self.selection
        for note in (*self.recording.notes, *self.model.design.notes):
            log.info(note)
        log.info(
            f"Fitting {self.space.dimensions} parameters to {len(selection.fitted)} of "
            f"{len(self.targets)} sweeps, with {len(selection.held_out)} held out"
        )
        if selection.disagreement:
            log.warning(str(selection.disagreement))
        if not self.model.runs_in_process:
            log.warning("NEURON tries few candidates in the time. Give the fit many minutes.")

    def assess(self, best: np.ndarray, folder: Path) -> Assessment[CellScores]:
        """Write the recipe and the exported model. All scores are those of that stored recipe."""
        log.info("Scoring every sweep, and exporting the model")
        example, recording = self.example(), self.recording
        example = example.part(slice(round(_LONGEST_EXAMPLE_MS / example.dt_ms)))
        recipes.write_recipe(folder, self.recipe.exact(), self.model, best, example)
        recipe = load_recipe(folder / FIT_RECIPE_FILE)
        assert isinstance(recipe, CellRecipe)
        with closing(CellModel(recipe, self.model.engine)) as model:
            self.responses = self._respond(model, best)
            export = export_model(folder, recipe, model, best, self.spike_threshold_mv)
            charges = model.channel_charges(best, example.injection(recipe.dt))
        if engines_differ(export):  # the verdict must be on the cell that NEURON will run
            with closing(CellModel(recipe, REFERENCE)) as reference:
                self.responses = self._respond(reference, best)
        verdict, scores, sweeps = self.grade(self.responses)
        cell = {"name": self.model.source.name, "area_um2": recipe.cell.area}
        read = {
            "name": recording.path.name if recording.path else "",
            "clamp": recipe.stimulus[0].clamp,
            "junction_potential_mv": float(recording.junction_mv),
            "spike_threshold_mv": self.spike_threshold_mv,
            "notes": recording.notes,
        }
        currents = {"sweep": example.sweep.name} | _shares(charges)
        return Assessment(verdict, scores, cell, read, sweeps, currents, export)

    def grade(
        self, responses: Mapping[AnyTarget, np.ndarray]
    ) -> tuple[Verdict, CellScores, list[dict[str, Any]]]:
        """Return the verdict on these responses, their scores in groups, and each sweep's."""
        selection, held_out = self.selection, self.selection.held_out
        own = {target: self.score(target, responses[target]) for target in self.targets}

        def over(targets: Iterable[AnyTarget]) -> Any:
            return self.combine([own[target] for target in targets])

        repeated = [self.score(one, other.response) for one, other in selection.repeated_pairs()]
        spread = self.combine(repeated) if repeated else None
        groups, disagreement = (over(held_out), over(selection.fitted)), selection.disagreement
        verdict = self.judge(*groups, None if disagreement else spread)
        scores = CellScores(
            held_out=asdict(groups[0]),
            fitted=asdict(groups[1]),
            between_repeats=asdict(spread) if spread else None,
            held_out_by_protocol={
                protocol: asdict(over(t for t in held_out if t.sweep.protocol == protocol))
                for protocol in dict.fromkeys(target.sweep.protocol for target in held_out)
            },
        )
        sweeps = [
            {"name": t.sweep.name, "protocol": t.sweep.protocol, "role": selection.role_of(t)}
            | self.describe(t)
            | {name: value for name, value in asdict(score).items() if name not in _TOTALS}
            for t, score in own.items()
        ]
        return disagreement.limit(verdict) if disagreement else verdict, scores, sweeps

    def _respond(self, model: CellModel, values: np.ndarray) -> dict[AnyTarget, np.ndarray]:
        found, limit = {}, float(model.limits[0])
        for first in range(0, len(self.targets), _SWEEPS_AT_A_TIME):
            some = self.targets[first : first + _SWEEPS_AT_A_TIME]
            rows = Rows.of(np.tile(values, (len(some), 1)))
            traces = model.respond(rows, [t.injection(self.recipe.dt) for t in some], paired=True)
            for target, channels in zip(some, traces.values, strict=True):
                # A run that diverges is to score badly, not to drop out of the means.
                found[target] = np.nan_to_num(channels[0, 0], nan=limit).clip(-limit, limit)
        return found


def _shares(charges: dict[str, tuple[float, float] | None]) -> dict[str, Any]:
    known = {name: charge for name, charge in charges.items() if charge is not None}
    totals = np.maximum(np.sum([(0, 0), *known.values()], axis=0), 1e-30)
    return {
        "inward": {name: float(charge[0] / totals[0]) for name, charge in known.items()},
        "outward": {name: float(charge[1] / totals[1]) for name, charge in known.items()},
        "not_measured": [name for name in charges if name not in known],
    }
