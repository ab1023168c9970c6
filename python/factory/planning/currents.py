"""Currents that an experimenter could add: some usual ones, and the best that a search finds."""

from collections.abc import Callable

import numpy as np
from cmaes import CMA
from scipy.special import softmax

from factory.engines.interface import Injection
from factory.models.cell.model import CellModel
from factory.models.cell.protocol import MAX_VALUES_PER_ROW
from factory.models.cell.recipe import CellRecipe
from factory.models.cell.stimuli import Noise
from factory.planning.options import PlanningOptions
from factory.support.errors import FactoryError
from factory.support.progress import progress

_CHIRP_HZ = 100  # that it reaches at its end
_SEGMENTS, _POPULATION = 16, 16
_DURATION_REACH = 1.5  # the longest segment may be e³ times the shortest

OPTIMISED = "optimised"


def propose_currents(
    recipe: CellRecipe,
    model: CellModel,
    options: PlanningOptions,
    costs: Callable[[list[Injection]], list[float]],
) -> dict[str, Injection]:
    """Return the usual currents by their descriptions, and if asked for the one of least cost.

    By default they are as long as the recorded window, and as strong as the recipe's stimuli.
    """
    signal, dt_ms = model.design.signals[0], recipe.dt
    most_na = options.most_current_na or float(np.abs(model.constants["stimulus"].values).max())
    if not most_na:
        raise FactoryError("The recipe injects no current. Give the most with `most_current=`.")
    duration_ms = options.duration_ms or signal.samples * signal.dt_ms
    longest_ms = MAX_VALUES_PER_ROW * dt_ms / (8 * len(model.design.parameters) + 8)
    if not 16 * signal.dt_ms <= duration_ms <= longest_ms:
        raise FactoryError(
            f"A new stimulus would last {duration_ms:g} ms, and must last from "
            f"{16 * signal.dt_ms:g} to {longest_ms:.0f} ms. Give that with `duration=`."
        )

    def injection(shape: np.ndarray) -> Injection:
        current_na = np.append(np.zeros(round(signal.t0_ms / dt_ms)), most_na * shape)
        every = signal.dt_ms / dt_ms
        return Injection(current_na, 0.0, int((len(current_na) - 1) / every) + 1, every)

    share = np.arange(steps := round(duration_ms / dt_ms)) / steps
    is_on, most = (share > 0.05) & (share < 0.8), f"{most_na:.3g} nA"
    shapes = {f"step to {size * most_na:.3g} nA": size * is_on for size in (1, 0.5, 0.2, -0.3, -1)}
    shapes[f"step to -{most} and then to {most}"] = np.where(share < 0.4, -1, 1) * is_on
    shapes[f"ramp to {most}"] = share
    cycles = _CHIRP_HZ * duration_ms / 1000 * share**2 / 2
    shapes[f"chirp of ±{most} up to {_CHIRP_HZ} Hz"] = np.sin(2 * np.pi * cycles)
    for tau_ms in (3, 30):
        noise = Noise(kind="noise", mean=0.2, std=0.5, tau=tau_ms).command(dt_ms, steps)
        shapes[f"noise within ±{most}, of {tau_ms} ms"] = noise.clip(-1, 1)
    if options.optimise:
        shapes[OPTIMISED] = _best_shape(share, lambda each: costs([*map(injection, each)]), options)
    return {name: injection(shape) for name, shape in shapes.items()}


def _best_shape(share: np.ndarray, costs: Callable, options: PlanningOptions) -> np.ndarray:
    """Return a staircase, which any amplifier can play. CMA-ES chooses its levels and lengths."""

    def staircase(point: np.ndarray) -> np.ndarray:
        levels, lengths = np.split(point, 2)
        ends = np.cumsum(softmax(_DURATION_REACH * np.tanh(lengths)))[:-1]
        return levels.clip(-1, 1)[np.searchsorted(ends, share)]

    search = CMA(np.zeros(2 * _SEGMENTS), 0.7, population_size=_POPULATION, seed=options.seed)
    generations, least, best = -(-options.evaluations // _POPULATION), np.inf, search.mean
    with progress("Optimising the stimulus", generations) as advance:
        for _ in range(generations):
            points = [search.ask() for _ in range(_POPULATION)]
            found = costs(map(staircase, points))
            search.tell(list(zip(points, found, strict=True)))
            if min(found) < least:
                least, best = min(found), points[np.argmin(found)]
            advance(1)
    return staircase(best)
