"""`sensitivity`: what an experiment can determine, before any dataset is paid for."""

from contextlib import closing

from factory.engines.registry import AUTO
from factory.fitting.stored import load_fit
from factory.generate.first_use import prepare_checked_model
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.cell.recipe import CellRecipe
from factory.parallel.executor import Executor
from factory.parallel.launch import count_workers
from factory.planning.identifiability import study_recipe
from factory.planning.next_sweep import next_sweep
from factory.planning.options import PlanningOptions
from factory.planning.result import Sensitivity
from factory.recipe.source import is_a_fit
from factory.support.arguments import boolean, optional, positive_number, whole_number

_MOST_POINTS, _MOST_EVALUATIONS = 10_000, 10**6


def sensitivity(
    recipe: RecipeSource,
    *,
    overrides: Overrides = None,
    noise: float | None = None,
    points: int = 32,
    optimise: bool = False,
    most_current: float | None = None,
    duration: float | None = None,
    evaluations: int = 640,
    seed: int = 0,
    workers: int | None = None,
) -> Sensitivity:
    """Find which parameters an experiment determines, and which stimulus or site would help.

    It works from the slopes of the recipe's first signal, at points all over the prior. Given the
    fit of a cell in current clamp, it finds the sweep on which the fit's models disagree most.

    Args:
        recipe: A preset's name, a TOML file, a mapping of recipe keys, or a fit's folder.
        overrides: Dotted recipe keys and their values.
        noise: The deviation in the signal's units, half white and half slow. For mV, 0.5.
        points: How many accepted rows of the prior to average over.
        optimise: Search for the best stimulus too.
        most_current: The limit of a new stimulus in nA, of either sign. By default the recipe's.
        duration: A new stimulus's length in ms. By default, the recorded window's.
        evaluations: How many stimuli the search tries.
        seed: The seed of the points and the search.
        workers: How many cores to use. By default all.

    Returns:
        A `Sensitivity`, which has `plot`, `to_csv` and `write_stimulus`.

    Raises:
        FactoryError: If the recipe has several cells, or a signal that no run repeats.

    Examples:
        >>> found = factory.sensitivity("hh-4e", noise=1, points=4)
        >>> found.error < 0.1, found.additions[0]["error"] < found.error
        (True, True)
    """
    options = PlanningOptions(
        noise=optional(positive_number, noise, "noise"),
        points=whole_number(points, "points", 1, _MOST_POINTS),
        optimise=boolean(optimise, "optimise"),
        most_current_na=optional(positive_number, most_current, "most_current"),
        duration_ms=optional(positive_number, duration, "duration"),
        evaluations=whole_number(evaluations, "evaluations", 1, _MOST_EVALUATIONS),
        seed=whole_number(seed, "seed", 0, 2**32 - 1),
    )
    executor, loaded = Executor(count_workers(workers)), load_recipe(recipe, overrides)
    model = prepare_checked_model(loaded, AUTO)
    with closing(executor.replicate(model)) as replicas:
        if is_a_fit(recipe) and isinstance(loaded, CellRecipe) and not loaded.voltage_clamp:
            return next_sweep(load_fit(recipe), loaded, replicas, options)  # type: ignore[arg-type]
        return study_recipe(loaded, replicas, options)
