"""A trained network's answer, as a place for the search to start."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from factory.fitting.task import FitOptions
from factory.models import RecipeSource
from factory.models.consent import require_consent
from factory.recipe.schema import Recipe
from factory.recordings import Recording, Sweep
from factory.support.consent import NeedsConsent
from factory.support.errors import FactoryError
from factory.support.extras import require
from factory.support.progress import log

DEFAULT_RECIPE = "generic"


def recipe_source(options: FitOptions) -> RecipeSource:
    if options.recipe is not None:
        return options.recipe
    if options.from_run:
        return require("factory.learn.run", "train").read_run(options.from_run).sources[0].recipe
    return DEFAULT_RECIPE


def check_consent(recipe: Recipe, options: FitOptions) -> None:
    """Refuse a run's own recipe if it has code that the user has never run. None of it runs."""
    if options.recipe is None and options.from_run:
        try:
            require_consent(recipe)
        except NeedsConsent as refusal:
            raise NeedsConsent(
                f"The fit would take its recipe from the run in {options.from_run}. {refusal} "
                "If you have read that code and trust it, name its recipe with `recipe=`."
            ) from None


def answer_for_signals(run: Path, recorded: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the network's answer, which is empty if its signal was not recorded."""
    network = _network(run)
    signal = network.targets.signal
    found = recorded.get(signal.name)
    if found is None or found.shape[1:] != (len(signal.channels), signal.samples):
        log.warning(f"The fit starts without the network in {run}, which reads another signal.")
        return {}
    log.info("Starting from the network's answer")
    return _median_answer(network, found.astype(np.float32))


def answer_of(run: Path, sweeps: Sequence[Sweep]) -> dict[str, float]:
    """Return the median answer over the sweeps that had the run's stimulus, if any had."""
    network = _network(run)
    from factory.learn.prediction.matching import observations
    from factory.learn.targets import clamp_of, stimuli_in

    targets, stimuli = network.targets, stimuli_in(network.constants)
    try:
        if (clamp := clamp_of(network.constants, targets.signal)) != sweeps[0].clamp:
            raise FactoryError(f"it was trained in {clamp} clamp.")
        found = observations(Recording(None, list(sweeps)), targets.signal, stimuli, chosen=False)
    except FactoryError as mismatch:
        log.warning(
            f"The fit starts without the network in {run}, which cannot read it: {mismatch}"
        )
        return {}
    log.info(f"Starting from the network's answer for {', '.join(item.name for item in found)}")
    return _median_answer(network, np.array([item.signals for item in found]))


def _network(run: Path) -> Any:
    return require("factory.learn.prediction.predictor", "train").Predictor(run)


def _median_answer(network: Any, signals: np.ndarray) -> dict[str, float]:
    labels, targets = network.answer(signals).estimate, network.targets
    values = targets.to_physical(np.median(labels, axis=0)[None])[0]
    return dict(zip(targets.names, values.tolist(), strict=True))
