"""`run_fit`: what every kind of fit does, from its task to its folder."""

import hashlib
import json
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from factory.fitting.folder import REPORT_FILE, check_folder, writing_results
from factory.fitting.search.budget import Budget
from factory.fitting.search.checkpoint import Checkpoint, another_fit
from factory.fitting.search.ensemble import Ensemble
from factory.fitting.search.problem import Evaluator
from factory.fitting.search.stages import Search
from factory.fitting.stored import Fit, load_fit, save_fit
from factory.fitting.task import FitOptions, FitTask
from factory.parallel.executor import Executor
from factory.parallel.launch import count_workers
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Stop
from factory.recipe.source import is_a_fit
from factory.support.errors import FactoryError, listing
from factory.support.files import claim
from factory.support.html import write_report
from factory.support.progress import log, progress

# Without a limit from the user, whichever comes first counts.
_EVALUATIONS_PER_PARAMETER, _FEWEST_EVALUATIONS, _CPU_MINUTES = 300, 6000, 8
_MOST_PARAMETERS = 300  # a step's work grows as their square


def run_fit(
    make_task: Callable[[], FitTask], folder: Path, options: FitOptions, ranks: Ranks
) -> Fit:
    """Run or resume a fit. Every rank calls this and gets the result; the first makes the task."""
    workers = count_workers(options.workers, ranks.size)
    # The matrices are small, and BLAS's idle threads would spin on the simulations' cores.
    with Stop() as stop, ranks.all_or_none(), threadpool_limits(1, "blas"):
        executor = Executor(workers, ranks, stop)
        return executor.lead(lambda: _lead(make_task, folder, options, executor, stop))


def _lead(
    make_task: Callable, folder: Path, options: FitOptions, executor: Executor, stop: Stop
) -> Fit:
    with ExitStack() as stack:
        with stop.at_once():
            check_folder(folder, options.force)
            task: FitTask = make_task()
            stack.callback(task.model.close)
            _check_size(task)
            starts, problems = _starting_points(task, options), task.problems()
        identity, budget = _identity(task, options), _budget_for(task, options)
        stack.enter_context(claim(folder))
        if is_a_fit(folder):
            if (finished := load_fit(folder)).identity != identity:
                raise another_fit(folder)
            log.info(f"{folder} already holds this fit.")
            return finished
        checkpoint = Checkpoint(folder, identity, budget)
        if budget.evaluations:
            log.info(f"Resuming after {budget.evaluations:,} candidates.")
        task.announce()
        evaluator = Evaluator(problems, task.space, executor, budget)
        with progress("Fitting (per cent)", 100) as advance:
            budget.on_spending = advance
            search = Search(evaluator, options.seed, checkpoint.progress, checkpoint.save)
            descents = search.run(starts)
            with stop.at_once():
                ensemble = task.ranges(descents, evaluator)
        spent = {"seed": options.seed, "evaluations": budget.evaluations}
        with writing_results(folder, options.force):
            with stop.at_once():
                fit = _assess(task, ensemble, folder, spent, identity)
                title = f"Fit of {fit.cell['name']} to {fit.recording['name'] or 'a recording'}"
                write_report(folder / REPORT_FILE, title, task.sections(fit))
            save_fit(fit)  # last, since it marks the folder as finished
        checkpoint.remove()
    return fit


def _check_size(task: FitTask) -> None:
    if len(variants := task.model.design.variants) > 1:
        raise FactoryError(f"A fit takes one cell, not {listing(variants)}. Set cell.path.")
    if not 0 < (free := task.space.dimensions) <= _MOST_PARAMETERS:
        raise FactoryError(
            f"The recipe leaves {free} parameters free, and a fit takes 1 to {_MOST_PARAMETERS}. "
            "Change [parameters], or a cell's [conductances]."
        )


def _starting_points(task: FitTask, options: FitOptions) -> np.ndarray:
    priors = task.space.priors
    if task.start and not any(prior.name in task.start for prior in priors):
        raise FactoryError(
            f"The run in {options.from_run} has none of this recipe's parameters. Leave the recipe "
            "out, to fit the run's own."
        )
    starts = [task.start, {}] if task.start else [{}]
    return np.array([task.space.point([s.get(p.name, p.base) for p in priors]) for s in starts])


def _identity(task: FitTask, options: FitOptions) -> str:
    """Return a hash of all that decides the result."""
    limits = [float(limit or 0) for limit in (options.minutes, options.evaluations)]
    shared = [task.recipe.content(), task.model.design.hashes, task.start, options.seed, *limits]
    choices, recorded = task.inputs()
    digest = hashlib.sha256(json.dumps(shared + choices, sort_keys=True).encode())
    for values in recorded:
        digest.update(values.tobytes())
    return digest.hexdigest()


def _budget_for(task: FitTask, options: FitOptions) -> Budget:
    if options.evaluations:
        return Budget(evaluations=options.evaluations)
    if options.minutes:
        return Budget(seconds=60 * options.minutes)
    evaluations = max(_EVALUATIONS_PER_PARAMETER * task.space.dimensions, _FEWEST_EVALUATIONS)
    # This process's CPU clock does not count the work of another.
    clock = time.process_time if task.model.runs_in_process else time.monotonic
    return Budget(evaluations, 60 * _CPU_MINUTES, clock)


def _assess(task: FitTask, ensemble: Ensemble, folder: Path, spent: dict, identity: str) -> Fit:
    values = task.space.values(ensemble.points)
    found = task.assess(values[0], folder)
    parameters = ensemble.graded(found.verdict["grade"]).parameters(task.space)
    if fixed := [name for name, parameter in parameters.items() if parameter["fixed"]]:
        found.verdict["reasons"].append(
            f"The recipe holds {len(fixed)} of the {len(parameters)} parameters fixed, so their "
            f"values are assumed and not measured: {listing(fixed, 8)}."
        )
    members = {"losses": ensemble.losses.tolist(), "values": values.tolist()}
    return Fit(
        folder, task.kind, parameters=parameters, ensemble={"names": list(parameters)} | members,
        search=spent | {"engine": task.model.engine}, identity=identity, **vars(found),
    )  # fmt: skip
