"""What every fit does around its search: its limits, its folder, its progress, and stopping."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits

from factory.fitting.folder import writing_results
from factory.fitting.search.budget import Budget
from factory.fitting.search.checkpoint import Checkpoint, another_fit
from factory.fitting.search.problem import Team
from factory.fitting.search.space import Space
from factory.fitting.stored import Fit, load_fit, save_fit
from factory.fitting.task import Settings
from factory.models.interface import Design, Model
from factory.parallel.launch import count_workers
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Interrupted, Stop
from factory.recipe.source import is_a_fit
from factory.support.errors import FactoryError, listing
from factory.support.files import claim
from factory.support.progress import log, progress

# Without a limit from the user, whichever comes first.
EVALUATIONS_PER_PARAMETER, DEFAULT_CPU_MINUTES = 300, 8
_FEWEST_DEFAULT_EVALUATIONS = 6000
_MOST_PARAMETERS = 300  # a step's work grows as their square

Found = TypeVar("Found")


@contextmanager
def fitting(settings: Settings, ranks: Ranks) -> Iterator[tuple[Stop, int]]:
    """Every rank enters this. It gives the request to stop, and this rank's number of workers."""
    workers = count_workers(settings.workers, ranks.size)
    # The matrices are small, and BLAS's idle threads would spin on the simulations' cores.
    with Stop() as stop, ranks.all_or_none(), threadpool_limits(1, "blas"):
        yield stop, workers


def check_size(design: Design) -> None:
    if len(design.variants) > 1:
        raise FactoryError(f"A fit takes one cell, not {listing(design.variants)}. Set cell.path.")
    if not 0 < (free := Space(design.parameters).dimensions) <= _MOST_PARAMETERS:
        raise FactoryError(
            f"The recipe leaves {free} parameters free, and a fit takes 1 to {_MOST_PARAMETERS}. "
            "Change [parameters], or a cell's [conductances]."
        )


def budget_for(settings: Settings, model: Model) -> Budget:
    if settings.evaluations:
        return Budget(evaluations=settings.evaluations)
    if settings.minutes:
        return Budget(seconds=60 * settings.minutes)
    evaluations = EVALUATIONS_PER_PARAMETER * Space(model.design.parameters).dimensions
    # Other engines work in processes of their own, whose time this one's clock does not count.
    clock = time.process_time if model.runs_in_process else time.monotonic
    return Budget(max(evaluations, _FEWEST_DEFAULT_EVALUATIONS), 60 * DEFAULT_CPU_MINUTES, clock)


def lead(
    folder: Path,
    force: bool,
    identity: str,
    team: Team,
    stop: Stop,
    search: Callable[[Checkpoint], Found],
    finish: Callable[[Found], Fit],
) -> Fit:
    """The first rank's part. The others help with `search`, and are let go before `finish`."""
    with ExitStack() as until_written:
        with team.leading():
            until_written.enter_context(claim(folder))
            if is_a_fit(folder):
                if (finished := load_fit(folder)).identity != identity:
                    raise another_fit(folder)
                log.info(f"{folder} already holds this fit.")
                return finished
            checkpoint = Checkpoint(folder, identity, team.budget)
            if team.budget.evaluations:
                log.info(f"Resuming after {team.budget.evaluations:,} candidates.")
            found = search(checkpoint)
        with writing_results(folder, force):
            with stop.at_once():
                fit = finish(found)
            save_fit(fit)  # last, since it marks the folder as finished
        checkpoint.remove()
    return fit


@contextmanager
def watching(budget: Budget, stop: Stop) -> Iterator[None]:
    """Shows how much of the budget is spent, and raises Interrupted when asked to stop."""
    shown = 0
    with progress("Fitting (per cent)", 100) as advance:

        def on_spending() -> None:
            nonlocal shown
            advance(int(100 * budget.spent) - shown)
            shown = int(100 * budget.spent)
            if stop.requested:
                raise Interrupted

        budget.on_spending = on_spending
        yield
