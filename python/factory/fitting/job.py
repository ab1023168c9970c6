"""One fit, from its plan to its folder."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from factory.fitting import recipes
from factory.fitting.budget import Budget
from factory.fitting.checkpoint import CHECKPOINT_FILE, Checkpoint, another_fit
from factory.fitting.current_clamp import CurrentClampPlan
from factory.fitting.ensemble import Ensemble, gather_ensemble
from factory.fitting.evaluator import Problem, Team
from factory.fitting.outcome import Outcome, examine
from factory.fitting.plan import Plan, Settings
from factory.fitting.search import Search
from factory.fitting.space import Space
from factory.fitting.start import answer_of, recipe_of
from factory.fitting.stored import Fit, load_fit, save_fit
from factory.fitting.voltage_clamp.plan import VoltageClampPlan
from factory.generate.parallel.threads import ModelThreads, count_workers
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.recipe.source import FIT_FILE
from factory.recordings import Recording
from factory.support.errors import FactoryError, listing
from factory.support.files import claim
from factory.support.launch import cores_per_task
from factory.support.progress import log, progress
from factory.support.ranks import Ranks
from factory.support.stopping import Interrupted, Stop

# Without a limit from the user, whichever comes first.
EVALUATIONS_PER_PARAMETER, DEFAULT_CPU_MINUTES = 300, 8
_FEWEST_DEFAULT_EVALUATIONS = 6000
_MOST_PARAMETERS = 300  # a step's work grows as their square

Reporter = Callable[[Fit, Outcome], None]
Reader = Callable[[str], Recording]  # given the clamp


def run_fit(read: Reader, folder: Path, settings: Settings, ranks: Ranks, report: Reporter) -> Fit:
    """Every rank of `ranks` calls this, and gets the result. Only the first reads and writes."""
    asked = settings.workers
    workers = count_workers(cores_per_task() or 1 if asked is None and ranks.size > 1 else asked)
    with ExitStack() as stack:
        stop = stack.enter_context(Stop())
        stack.enter_context(ranks.all_or_none())
        # The matrices are small, and BLAS's idle threads would spin on the simulations' cores.
        stack.enter_context(threadpool_limits(1, "blas"))
        models: list[CellModel] = []

        def prepare(plan: Plan) -> Plan:
            for recipe in (plan.recipe, recipes.coarse(plan.recipe)):
                models.append(stack.enter_context(closing(_prepare(recipe, settings.engine))))
            return plan

        def plan_and_compile() -> Plan:
            with stop.at_once():
                _check_folder(folder)
                return prepare(_make_plan(read, settings))

        plan = ranks.from_leader(plan_and_compile)
        if not ranks.leads:
            prepare(plan)
        fine, coarse = (stack.enter_context(closing(ModelThreads(m, workers))) for m in models)
        team = Team(ranks, _budget(settings, fine.model))
        objective, dt_ms = plan.objective(), plan.recipe.dt
        nudged = plan.nudged_objectives(fine.model.nudge_times_ms[1:])
        job = _Job(
            plan, folder, settings, team, fine.model, stop,
            Problem(coarse, recipes.coarse(plan.recipe).dt, objective, team),
            Problem(fine, dt_ms, objective, team),
            [Problem(fine, dt_ms, each, team) for each in nudged],
        )  # fmt: skip
        if not ranks.leads:
            team.follow()
        return ranks.from_leader(lambda: job.lead(report))


def _make_plan(read: Reader, settings: Settings) -> Plan:
    """The recipe says which clamp is fitted."""
    source = settings.recipe
    if settings.from_run and not source:
        source = recipe_of(settings.from_run)
    recipe = recipes.read_recipe(source or recipes.DEFAULT_RECIPE, settings.overrides)
    kind: type[Plan] = VoltageClampPlan if recipe.voltage_clamp else CurrentClampPlan
    clamp = recipe.stimulus[0].clamp
    plan = kind.of(read(clamp), recipe, settings.hold_out)
    if not any(target.active for target in plan.selection.fitted):
        raise FactoryError(
            f"{plan.recording.label}: the {clamp} never changes in the sweeps to be fitted, so "
            "they say nothing of the cell's response. Give sweeps with a stimulus, or hold out "
            "fewer."
        )
    if not settings.from_run:
        return plan
    available = [target.sweep for target in plan.targets if target not in plan.selection.held_out]
    return replace(plan, start=answer_of(settings.from_run, available))


def _check_folder(folder: Path) -> None:
    if not folder.exists() or (folder / FIT_FILE).exists() or (folder / CHECKPOINT_FILE).exists():
        return
    if not folder.is_dir() or any(not path.name.startswith(".") for path in folder.iterdir()):
        raise FactoryError(f"{folder} exists, and is not a fit or an empty folder. Choose another.")


def _prepare(recipe: CellRecipe, engine: str) -> CellModel:
    model = CellModel(recipe, engine)
    design, free = model.design, Space(model.design.parameters).dimensions
    if len(design.variants) == 1 and 0 < free <= _MOST_PARAMETERS:
        return model
    model.close()
    if len(design.variants) > 1:
        raise FactoryError(f"A fit takes one cell, not {listing(design.variants)}. Set cell.path.")
    raise FactoryError(
        f"The recipe leaves {free} parameters free, and a fit takes 1 to {_MOST_PARAMETERS}. "
        "Change [parameters] or [conductances]."
    )


def _budget(settings: Settings, model: CellModel) -> Budget:
    if settings.evaluations:
        return Budget(evaluations=settings.evaluations)
    if settings.minutes:
        return Budget(seconds=60 * settings.minutes)
    evaluations = EVALUATIONS_PER_PARAMETER * Space(model.design.parameters).dimensions
    # NEURON works in processes of its own, whose time this one's clock does not count.
    clock = time.process_time if model.engine == "vector" else time.monotonic
    return Budget(max(evaluations, _FEWEST_DEFAULT_EVALUATIONS), 60 * DEFAULT_CPU_MINUTES, clock)


@dataclass
class _Job:
    plan: Plan
    folder: Path
    settings: Settings
    team: Team
    model: CellModel
    stop: Stop
    coarse: Problem
    fine: Problem
    nudged: list[Problem]

    def lead(self, report: Reporter) -> Fit:
        plan, folder, budget = self.plan, self.folder, self.team.budget
        identity = plan.identity(self.settings, self.model.design.hashes)
        with ExitStack() as until_written:
            with self.team.leading():
                until_written.enter_context(claim(folder))
                if (folder / FIT_FILE).exists():
                    if (finished := load_fit(folder)).identity != identity:
                        raise another_fit(folder)
                    log.info(f"{folder} already holds this fit.")
                    return finished
                self._announce()
                checkpoint = Checkpoint(folder, identity, budget)
                if budget.evaluations:
                    log.info(f"Resuming after {budget.evaluations:,} candidates.")
                ensemble = self._search(checkpoint)
            with self.stop.at_once():
                log.info("Scoring every sweep, and exporting the model")
                fit, outcome = examine(
                    plan, self.model, ensemble, folder, identity, self.settings, budget.evaluations
                )
                report(fit, outcome)
            save_fit(fit)  # last, since it marks the folder as finished
            checkpoint.remove()
        return fit

    def _announce(self) -> None:
        plan, selection = self.plan, self.plan.selection
        for note in (*plan.recording.notes, *self.model.design.notes):
            log.info(note)
        log.info(
            f"Fitting {self.fine.space.dimensions} parameters to {len(selection.fitted)} of "
            f"{len(plan.targets)} sweeps, with {len(selection.held_out)} held out"
        )
        if self.model.engine == "neuron":
            log.warning("NEURON tries few candidates in the time. Give the fit many minutes.")

    def _search(self, checkpoint: Checkpoint) -> Ensemble:
        budget, seed, shown = self.team.budget, int(self.settings.seed), 0
        with progress("Fitting (per cent)", 100) as advance:

            def on_spending() -> None:
                nonlocal shown
                advance(int(100 * budget.spent) - shown)
                shown = int(100 * budget.spent)
                if self.stop.requested:
                    raise Interrupted

            budget.on_spending = on_spending
            search = Search(
                self.coarse,
                self.fine,
                self.nudged,
                budget,
                seed,
                checkpoint.progress,
                checkpoint.save,
            )
            return gather_ensemble(search.run(self._starts()), self.fine, budget)

    def _starts(self) -> list[np.ndarray]:
        space, given = self.fine.space, self.plan.start
        if not given:
            return [space.base]
        if not any(prior.name in given for prior in space.priors):
            raise FactoryError(
                f"The run in {self.settings.from_run} has none of this recipe's parameters. Leave "
                "the recipe out, to fit the run's own."
            )
        return [
            space.point([given.get(prior.name, prior.base) for prior in space.priors]),
            space.base,
        ]
