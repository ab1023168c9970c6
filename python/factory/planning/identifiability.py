"""What a recipe's experiment determines, and what a further stimulus or site would add."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from factory.engines.interface import Injection
from factory.generate.sampling import Sampler
from factory.models import prepare_model
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Model, Rows, Signal, Status
from factory.parallel.executor import Executor, Replicas
from factory.planning.currents import OPTIMISED, propose_currents
from factory.planning.information import FisherInformation
from factory.planning.options import PlanningOptions
from factory.planning.result import Sensitivity
from factory.recipe.schema import Recipe, Sampling
from factory.signals.stimuli import Waveform
from factory.support.covariance import PRIOR_VARIANCE, UNDETERMINED_SHARE, combinations
from factory.support.errors import FactoryError

_USUAL_NOISE_MV = 0.5
_MOST_DRAWS = 50  # for each accepted point
_SEARCHED_POINTS = 8  # drawn beside those that the result is measured at


def study_recipe(recipe: Recipe, replicas: Replicas, options: PlanningOptions) -> Sensitivity:
    model, signal = replicas.original, replicas.original.design.signals[0]
    cell = recipe if isinstance(recipe, CellRecipe) and not recipe.voltage_clamp else None
    _check(model, signal, options, cell is not None)
    noise = options.noise or _USUAL_NOISE_MV
    with closing(model):
        points = _accepted_points(model, options.points + _SEARCHED_POINTS, options.seed)
    fisher = FisherInformation(replicas, points, noise)
    names = [prior.name for prior in fisher.priors.values()]
    if not (reported := [name for name in names if name not in model.design.unreported]):
        raise FactoryError("The recipe has no parameter that varies and is reported.")

    def covariance(information: np.ndarray) -> np.ndarray:
        """Return the reported parameters' covariance, while the others are unknown too."""
        whole = np.linalg.inv(information + np.eye(len(names)) / PRIOR_VARIANCE).mean(axis=0)
        return whole[np.ix_(*2 * [np.isin(names, reported)])]

    def errors(information: np.ndarray) -> dict[str, Any]:
        variances = np.diag(covariance(information))
        each = dict(zip(reported, np.sqrt(variances).tolist(), strict=True))
        return {"error": float(np.sqrt(variances.mean())), "errors": each}

    own = fisher.of_the_recipe(options.points).sum(axis=1)
    least, limit = errors(own), UNDETERMINED_SHARE * PRIOR_VARIANCE**0.5
    parameters = {
        name: {"error": e, "undetermined": e > limit} for name, e in least["errors"].items()
    }
    together = combinations(covariance(own) / PRIOR_VARIANCE, reported)
    found = Sensitivity(noise, signal.units, least["error"], parameters, together)
    if not cell:
        return found

    def costs(injections: list[Injection]) -> list[float]:
        spare = slice(options.points, None)
        return [errors(each)["error"] for each in fisher.of_currents(injections, spare)]

    currents = propose_currents(cell, model, options, costs)
    each = fisher.of_currents(list(currents.values()), slice(options.points))
    stimuli = dict(zip(currents, each, strict=True))
    sites = _of_sites(cell, model, points[: options.points], noise, replicas.workers)
    additions = [
        {"name": name, "kind": kind} | errors(own + gain)
        for kind, gains in (("stimulus", stimuli), ("site", sites))
        for name, gain in gains.items()
    ]
    additions.sort(key=lambda addition: addition["error"])
    best = next(addition["name"] for addition in additions if addition["kind"] == "stimulus")
    return replace(
        found,
        additions=additions,
        optimised=errors(stimuli[OPTIMISED]) if options.optimise else None,
        stimulus=Waveform(currents[OPTIMISED if options.optimise else best].command, cell.dt),
    )


def _check(model: Model, signal: Signal, options: PlanningOptions, takes_currents: bool) -> None:
    if not signal.repeats:
        raise FactoryError(
            f"No two runs give the same {signal.name}, so it has no slopes to measure. Train on a "
            "small dataset, and see `factory evaluate`."
        )
    if len(model.design.variants) > 1:
        raise FactoryError("The recipe has several cells. Name one of them in cell.path.")
    if options.optimise and not takes_currents:
        raise FactoryError("`optimise=True` is for a cell in current clamp. Leave it out.")
    if not options.noise and signal.units != "mV":
        raise FactoryError(f"Give the noise of {signal.name} with `noise=`, in {signal.units}.")


def _accepted_points(model: Model, count: int, seed: int) -> Rows:
    """Return accepted rows of the prior, such as a network would be trained on."""
    rows = Sampler(Sampling(), model.design, seed).rows(range(_MOST_DRAWS * count))
    chosen: list[int] = []
    for first in range(0, len(rows), count):
        status = model.simulate(rows[first : first + count]).status
        chosen += (first + np.flatnonzero(status == Status.ACCEPTED)).tolist()
        if len(chosen) >= count:
            return rows[chosen[:count]]
    raise FactoryError(
        f"Only {len(chosen)} of {len(rows):,} rows of the prior are accepted. Widen the recipe's "
        "rule, or change its stimulus."
    )


def _of_sites(
    recipe: CellRecipe, model: CellModel, points: Rows, noise: float, workers: int
) -> dict[str, np.ndarray]:
    """Return the information that each further electrode would give, under the recipe's stimuli."""
    with closing(model):
        if not (spare := model.spare_sites()):
            return {}
    sites = [*recipe.record.sites, *spare]
    record = recipe.record.model_copy(update={"sites": sites, "contacts": []})
    wider = prepare_model(recipe.exact().model_copy(update={"record": record}), model.engine)
    with closing(Executor(workers).replicate(wider)) as replicas:
        found = FisherInformation(replicas, points, noise).of_the_recipe(len(points))
    return {site: found[:, sites.index(site) :: len(sites)].sum(axis=1) for site in spare}
