"""What a recipe's experiment determines, and what a further stimulus or site would add."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from factory.generate.first_use import prepare_checked_model
from factory.generate.sampling import Sampler
from factory.models import prepare_model
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Model, Rows, Signal, Status
from factory.parallel.executor import Executor
from factory.planning.currents import best_current, usual_currents
from factory.planning.information import Informer, covariances
from factory.planning.options import Settings
from factory.planning.result import Sensitivity
from factory.recipe.schema import Recipe, Sampling
from factory.signals.stimuli import Waveform
from factory.support.covariance import PRIOR_VARIANCE, UNDETERMINED_SHARE, combinations
from factory.support.errors import FactoryError

_USUAL_NOISE_MV = 0.5
_MOST_DRAWS = 50  # for each accepted point
_SEARCHED_POINTS = 8  # drawn beside those that the result is measured at


def study_recipe(recipe: Recipe, settings: Settings) -> Sensitivity:
    with closing(
        Executor(settings.workers).replicate(prepare_checked_model(recipe, "auto"))
    ) as threads:
        model, signal = threads.original, threads.original.design.signals[0]
        takes_currents = isinstance(recipe, CellRecipe) and not recipe.voltage_clamp
        noise = _check(model, signal, settings, takes_currents)
        with closing(model):
            points = _accepted_points(model, settings.points + _SEARCHED_POINTS, settings.seed)
        study = _Study(Informer(threads, signal, points, noise), model, settings)
        found = study.summary(noise, signal.units)
        if not (takes_currents and isinstance(recipe, CellRecipe) and isinstance(model, CellModel)):
            return found

        frame = settings.frame(recipe, model, signal)
        currents = usual_currents(frame)
        if settings.optimise:

            def costs(candidates: list[np.ndarray]) -> list[float]:
                injections = list(map(frame.injection, candidates))
                each = study.informer.of_currents(injections, slice(settings.points, None))
                return [study.errors(own.sum(axis=1))["error"] for own in each]

            currents["optimised"] = best_current(frame, costs, settings.evaluations, settings.seed)
        injections = list(map(frame.injection, currents.values()))
        each = study.informer.of_currents(injections, slice(settings.points))
        gains = {name: own.sum(axis=1) for name, own in zip(currents, each, strict=True)}
        additions = [study.addition("stimulus", name, gain) for name, gain in gains.items()]
        best = "optimised" if settings.optimise else min(additions, key=_error)["name"]
        sites = _of_sites(recipe, model, points[: settings.points], noise, settings.workers)
        additions += [study.addition("site", name, gain) for name, gain in sites.items()]
        return replace(
            found,
            additions=sorted(additions, key=_error),
            optimised=study.errors(gains[best]) if settings.optimise else None,
            stimulus=Waveform(currents[best], recipe.dt),
        )


def _error(addition: dict[str, Any]) -> float:
    return addition["error"]


class _Study:
    def __init__(self, informer: Informer, model: Model, settings: Settings) -> None:
        self.informer, unreported = informer, model.design.unreported
        self._reported = [i for i, p in enumerate(informer.priors) if p.name not in unreported]
        self._names = [informer.priors[column].name for column in self._reported]
        if not self._names:
            raise FactoryError("The recipe has no parameter that varies and is reported.")
        self._own = informer.of_the_recipe(settings.points).sum(axis=1)

    def _covariance(self, information: np.ndarray) -> np.ndarray:
        """Of the reported parameters, while the others are unknown too."""
        return covariances(information).mean(axis=0)[np.ix_(self._reported, self._reported)]

    def errors(self, information: np.ndarray) -> dict[str, Any]:
        variances = np.diag(self._covariance(information))
        errors = dict(zip(self._names, np.sqrt(variances).tolist(), strict=True))
        return {"error": float(np.sqrt(variances.mean())), "errors": errors}

    def addition(self, kind: str, name: str, information: np.ndarray) -> dict[str, Any]:
        return {"name": name, "kind": kind} | self.errors(self._own + information)

    def summary(self, noise: float, units: str) -> Sensitivity:
        own, limit = self.errors(self._own), UNDETERMINED_SHARE * PRIOR_VARIANCE**0.5
        parameters = {
            name: {"error": error, "undetermined": error > limit}
            for name, error in own["errors"].items()
        }
        together = combinations(self._covariance(self._own) / PRIOR_VARIANCE, self._names)
        return Sensitivity(noise, units, own["error"], parameters, together)


def _check(model: Model, signal: Signal, settings: Settings, takes_currents: bool) -> float:
    """Returns the noise."""
    if not signal.repeats:
        raise FactoryError(
            f"No two runs give the same {signal.name}, so it has no slopes to measure. Train on a "
            "small dataset, and see `factory evaluate`."
        )
    if len(model.design.variants) > 1:
        raise FactoryError("The recipe has several cells. Name one of them in cell.path.")
    if settings.optimise and not takes_currents:
        raise FactoryError("`optimise=True` is for a cell in current clamp. Leave it out.")
    if not settings.noise and signal.units != "mV":
        raise FactoryError(f"Give the noise of {signal.name} with `noise=`, in {signal.units}.")
    return settings.noise or _USUAL_NOISE_MV


def _accepted_points(model: Model, count: int, seed: int) -> Rows:
    """From the prior, as a network would be trained on."""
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
    """The information that each further electrode would give, under the recipe's stimuli."""
    with closing(model):
        if not (spare := model.spare_sites()):
            return {}
    sites = [*recipe.record.sites, *spare]
    record = recipe.record.model_copy(update={"sites": sites, "contacts": []})
    wider = prepare_model(recipe.exact().model_copy(update={"record": record}), model.engine)
    with closing(Executor(workers).replicate(wider)) as threads:
        found = Informer(threads, wider.design.signals[0], points, noise).of_the_recipe(len(points))
    return {site: found[:, sites.index(site) :: len(sites)].sum(axis=1) for site in spare}
