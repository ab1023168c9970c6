"""One fit of a cell, from its plan to its folder."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

from factory.engines.program import Lumping
from factory.fitting.driver import budget_for, check_size, fitting, lead, watching
from factory.fitting.folder import check_folder
from factory.fitting.search.checkpoint import Checkpoint
from factory.fitting.search.ensemble import Ensemble, gather_ensemble
from factory.fitting.search.problem import CellProblem, Team
from factory.fitting.search.stages import Search
from factory.fitting.start import answer_of, check_consent, recipe_source, starting_points
from factory.fitting.stored import Fit
from factory.fitting.task import Plan, Settings
from factory.fitting.tasks.cell import recipes
from factory.fitting.tasks.cell.reduced import lumping_for
from factory.fitting.tasks.cell.task import Outcome, examine
from factory.fitting.tasks.current_clamp.task import CurrentClampPlan
from factory.fitting.tasks.voltage_clamp.task import VoltageClampPlan
from factory.models.cell.model import CellModel
from factory.parallel.executor import Executor, Replicas
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Stop
from factory.recordings import Recording
from factory.support.errors import FactoryError
from factory.support.progress import log

Reporter = Callable[[Fit, Outcome], None]
Reader = Callable[[str], Recording]  # given the clamp


def run_fit(read: Reader, folder: Path, settings: Settings, ranks: Ranks, report: Reporter) -> Fit:
    """Every rank of `ranks` calls this, and gets the result. Only the first reads and writes."""
    with ExitStack() as stack:
        stop, workers = stack.enter_context(fitting(settings, ranks))
        models: list[CellModel] = []

        def prepare(plan: Plan) -> Plan:
            for recipe in (plan.recipe.exact(), recipes.coarse(plan.recipe.exact())):
                models.append(stack.enter_context(closing(CellModel(recipe, settings.engine))))
                check_size(models[-1].design)
            return plan

        def plan_and_compile() -> tuple[Plan, Lumping | None]:
            with stop.at_once():
                check_folder(folder, settings.force)
                plan = prepare(_make_plan(read, settings))
                return plan, lumping_for(plan, models[0])

        def on_threads(model: CellModel) -> Replicas[CellModel]:
            return stack.enter_context(closing(Executor(workers).replicate(model)))

        plan, lumping = ranks.from_leader(plan_and_compile)
        if not ranks.leads:
            prepare(plan)
        whole = on_threads(models[0])
        fine = on_threads(models[0].lumped(lumping)) if lumping else whole
        coarse = on_threads(models[1].lumped(lumping) if lumping else models[1])
        team = Team(ranks, budget_for(settings, fine.original))
        objective, dt_ms = plan.objective(), plan.recipe.dt
        nudged = plan.nudged_objectives(fine.original.nudge_times_ms[1:])
        fine_problem = CellProblem(fine, dt_ms, objective, team)
        job = _Job(
            plan, folder, settings, team, whole.original, stop,
            CellProblem(coarse, recipes.coarse(plan.recipe).dt, objective, team),
            fine_problem,
            CellProblem(whole, dt_ms, objective, team) if lumping else fine_problem,
            [CellProblem(whole, dt_ms, each, team) for each in nudged],
        )  # fmt: skip
        if not ranks.leads:
            team.follow()
        return ranks.from_leader(lambda: job.lead(report))


def _make_plan(read: Reader, settings: Settings) -> Plan:
    """The recipe says which clamp is fitted."""
    recipe = recipes.read_recipe(recipe_source(settings), settings.overrides)
    check_consent(recipe, settings)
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
    unseen = [*plan.selection.held_out, *plan.selection.set_aside]
    available = [target.sweep for target in plan.targets if target not in unseen]
    return replace(plan, start=answer_of(settings.from_run, available))


@dataclass
class _Job:
    plan: Plan
    folder: Path
    settings: Settings
    team: Team
    model: CellModel
    stop: Stop
    coarse: CellProblem
    fine: CellProblem
    whole: CellProblem
    nudged: list[CellProblem]

    def lead(self, report: Reporter) -> Fit:
        plan, folder, budget = self.plan, self.folder, self.team.budget
        identity = plan.identity(self.settings, self.model.design.hashes)

        def finish(ensemble: Ensemble) -> Fit:
            log.info("Scoring every sweep, and exporting the model")
            fit, outcome = examine(
                plan, self.model, ensemble, folder, identity, self.settings, budget.evaluations
            )
            report(fit, outcome)
            return fit

        return lead(
            folder, self.settings.force, identity, self.team, self.stop, self._search, finish
        )

    def _announce(self) -> None:
        plan, selection = self.plan, self.plan.selection
        for note in (*plan.recording.notes, *self.model.design.notes):
            log.info(note)
        log.info(
            f"Fitting {self.fine.space.dimensions} parameters to {len(selection.fitted)} of "
            f"{len(plan.targets)} sweeps, with {len(selection.held_out)} held out"
        )
        if selection.disagreement:
            log.warning(str(selection.disagreement))
        if not self.model.runs_in_process:
            log.warning("NEURON tries few candidates in the time. Give the fit many minutes.")

    def _search(self, checkpoint: Checkpoint) -> Ensemble:
        self._announce()
        budget, seed = self.team.budget, int(self.settings.seed)
        starts = starting_points(self.fine.space, self.plan.start, self.settings.from_run)
        with watching(budget, self.stop):
            search = Search(
                self.coarse, self.fine, self.whole, self.nudged, budget, seed,
                checkpoint.progress, checkpoint.save,
            )  # fmt: skip
            return gather_ensemble(search.run(starts), self.whole, budget)
