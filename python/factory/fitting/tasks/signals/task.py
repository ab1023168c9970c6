"""One fit of a user's model to a recording of its signals."""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from factory.dataset.streams import Stream, random_bits
from factory.fitting import start
from factory.fitting.disagreement import Disagreement
from factory.fitting.driver import budget_for, check_size, fitting, lead, watching
from factory.fitting.folder import check_folder
from factory.fitting.search.checkpoint import Checkpoint
from factory.fitting.search.descent import Descent
from factory.fitting.search.problem import Team
from factory.fitting.search.space import Space
from factory.fitting.search.stages import Search
from factory.fitting.stored import Fit
from factory.fitting.task import Settings
from factory.fitting.tasks.cell.recipes import copied_keys
from factory.fitting.tasks.cell.task import describe_ensemble, describe_parameters
from factory.fitting.tasks.cell.verdict import naming_fixed
from factory.fitting.tasks.signals.objective import SignalMisfit, SignalProblem, Signals, run_all
from factory.fitting.tasks.signals.ranges import find_ranges
from factory.fitting.tasks.signals.scores import score_channels, verdict_on
from factory.fitting.tasks.signals.screening import screen_runs
from factory.models import load_recipe, prepare_model
from factory.models.interface import Model, Signal
from factory.models.user.recipe import UserRecipe
from factory.parallel.executor import Executor
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Stop
from factory.recipe.schema import is_user_model
from factory.recipe.source import FIT_RECIPE_FILE, read_keys
from factory.support.errors import FactoryError
from factory.support.progress import log
from factory.support.randomness import stream

# Of a random model: the runs whose mean stands for a candidate, and those that show its noise.
_RUNS_FOR_A_CANDIDATE, _FRESH_RUNS = 4, 32
_NOISE_CANDIDATES = 8  # draws from the prior, which show how much its repeats may differ


@dataclass(frozen=True)
class Outcome:
    """What a report shows beside the fit's own numbers."""

    objective: SignalMisfit
    simulated: Signals  # a run of the best model


Reader = Callable[[tuple[Signal, ...]], Signals]
Reporter = Callable[[Fit, Outcome], None]


def fits_a_user_model(settings: Settings) -> bool:
    source = start.recipe_source(settings)
    return is_user_model(read_keys(source, settings.overrides)[0].get("model", ""))


def run_fit(
    read: Reader, name: str, folder: Path, settings: Settings, ranks: Ranks, report: Reporter
) -> Fit:
    """Every rank calls this, and gets the result. `name` is the recording's."""
    with ExitStack() as stack:
        stop, workers = stack.enter_context(fitting(settings, ranks))

        def make_plan() -> _Plan:
            with stop.at_once():
                check_folder(folder, settings.force)
                return _Plan.of(read, name, settings)

        plan = ranks.from_leader(make_plan)
        threads = stack.enter_context(closing(Executor(workers).replicate(plan.model)))
        team = Team(ranks, budget_for(settings, plan.model))
        count = _RUNS_FOR_A_CANDIDATE if plan.is_random else 1
        problem = SignalProblem(threads, plan.objective, _seeds(settings)[:count], team)
        stack.callback(plan.model.close)
        if not ranks.leads:
            team.follow()
        job = _Job(plan, folder, settings, problem, team, stop, report)
        return ranks.from_leader(
            lambda: lead(folder, settings.force, job.identity, team, stop, job.search, job.finish)
        )


def _seeds(settings: Settings) -> np.ndarray:
    """Not those of a dataset's rows, one of which may be the recording."""
    rows = range(_RUNS_FOR_A_CANDIDATE + _FRESH_RUNS)
    return random_bits(int(settings.seed), Stream.MODEL, rows, 2)[:, 1]


@dataclass(frozen=True)
class _Plan:
    name: str
    recipe: UserRecipe
    model: Model
    objective: SignalMisfit
    is_random: bool
    start: Mapping[str, float]  # a trained network's answer
    disagreement: Disagreement | None

    @classmethod
    def of(cls, read: Reader, name: str, settings: Settings) -> "_Plan":
        if settings.hold_out:
            raise FactoryError("`hold_out=` is for a cell's sweeps. Leave it out.")
        recipe = load_recipe(start.recipe_source(settings), settings.overrides)
        assert isinstance(recipe, UserRecipe)
        start.check_consent(recipe, settings)
        with closing(prepare_model(recipe, settings.engine)) as model:
            design = model.design
            check_size(design)
            recorded = read(design.signals)
            bases = np.array([[prior.base for prior in design.parameters]])
            runs = run_all(model, bases, _seeds(settings)[: 2 * _RUNS_FOR_A_CANDIDATE])[0]
            is_random = any(np.ptp(runs[name], axis=0).any() for name in recorded)
            simulated = [runs]
            if is_random and any(len(repeats) > 1 for repeats in recorded.values()):
                simulated += _runs_across_the_prior(model, settings)
        recorded, disagreement = screen_runs(design.signals, recorded, simulated)
        answer = start.answer_for_signals(settings.from_run, recorded) if settings.from_run else {}
        objective = SignalMisfit(design.signals, recorded)
        return cls(name, recipe, model, objective, is_random, answer, disagreement)


def _runs_across_the_prior(model: Model, settings: Settings) -> list[Signals]:
    """Return a few runs each of some candidates, since a parameter may set the model's noise."""
    space, seeds = Space(model.design.parameters), _seeds(settings)[:_RUNS_FOR_A_CANDIDATE]
    points = stream(int(settings.seed)).standard_normal((_NOISE_CANDIDATES, space.dimensions))
    return [run_all(model, values[None], seeds)[0] for values in space.values(points)]


@dataclass(frozen=True)
class _Job:
    plan: _Plan
    folder: Path
    settings: Settings
    problem: SignalProblem
    team: Team
    stop: Stop
    report: Reporter

    @property
    def identity(self) -> str:
        """A hash of all that decides the result."""
        plan, settings = self.plan, self.settings
        choices = [plan.recipe.content(), plan.model.design.hashes, plan.start, int(settings.seed)]
        choices += [float(limit or 0) for limit in (settings.minutes, settings.evaluations)]
        choices += [list(plan.objective.recorded), plan.objective.repeats]
        choices += [str(plan.disagreement)] if plan.disagreement else []
        text = json.dumps(choices, sort_keys=True).encode()
        recorded = b"".join(values.tobytes() for values in plan.objective.recorded.values())
        return hashlib.sha256(text + recorded).hexdigest()

    def search(self, checkpoint: Checkpoint) -> list[Descent]:
        problem, budget, space = self.problem, self.team.budget, self.problem.space
        log.info(
            f"Fitting {space.dimensions} parameters of {self.plan.recipe.model.name} to "
            f"{', '.join(self.plan.objective.recorded)}"
        )
        if self.plan.disagreement:
            log.warning(str(self.plan.disagreement))
        starts = start.starting_points(space, self.plan.start, self.settings.from_run)
        with watching(budget, self.stop):
            seed = int(self.settings.seed)
            search = Search(
                problem, problem, problem, [], budget, seed, checkpoint.progress, checkpoint.save
            )
            return sorted(search.run(starts), key=lambda each: each.cost(problem.objective))

    def finish(self, descents: list[Descent]) -> Fit:
        plan, problem, space = self.plan, self.problem, self.problem.space
        best = space.values(descents[0].best[None])
        # Whether it is random is asked anew, since it may not have been at the base values.
        fresh_seeds = _seeds(self.settings)[_RUNS_FOR_A_CANDIDATE:]
        simulated, reasons = run_all(plan.model, best, fresh_seeds)
        runs = plan.objective.features(simulated)
        sound = np.flatnonzero(np.isfinite(runs).all(axis=1))
        if not len(sound):
            raise FactoryError(f"The best model fails with every other seed: {reasons[0]}")
        runs = runs[sound] if np.ptp(runs[sound], axis=0).any() else runs[sound[:1]]
        ranges = find_ranges(descents, problem, fresh_seeds[: len(problem.seeds)], runs)
        channels = score_channels(plan.objective, runs)
        unmeasured = [space.priors[c].name for c in np.array(space.free)[ranges.unmeasured]]
        verdict = verdict_on(channels, unmeasured)
        if plan.disagreement:
            verdict = plan.disagreement.limit(verdict)
        parameters = describe_parameters(space, ranges.ensemble.graded(verdict["grade"]))
        fit = Fit(
            self.folder,
            verdict=naming_fixed(verdict, parameters),
            scores={"channels": channels},
            cell={"name": plan.recipe.model.name, "area_um2": None},
            parameters=parameters,
            ensemble=describe_ensemble(space, ranges.ensemble),
            sweeps=[],
            currents={},
            export={},
            recording={"name": plan.name, "repeats": plan.objective.repeats},
            search={
                "seed": int(self.settings.seed),
                "evaluations": self.team.budget.evaluations,
                "engine": plan.model.engine,
            },
            identity=self.identity,
        )
        self._write_recipe(fit.values)
        self.report(fit, Outcome(plan.objective, {n: s[sound[:1]] for n, s in simulated.items()}))
        return fit

    def _write_recipe(self, best: Mapping[str, float]) -> None:
        recipe = self.plan.recipe
        if recipe.code_hashes() != self.plan.model.design.hashes:
            raise FactoryError(f"{recipe.model} or its files changed during the fit. Restore them.")
        keys: dict[str, Any] = copied_keys(recipe, self.folder)
        keys["description"] = "A fitted model. The base values are the best that were found."
        for name, value in best.items():
            keys["parameters"][name]["base"] = value
        (self.folder / FIT_RECIPE_FILE).write_text(tomli_w.dumps(keys), "utf-8")
