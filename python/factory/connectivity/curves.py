"""How a method fares on the `wiring` model as its inputs, noise, duration and window change."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from factory.connectivity.cases import Case, from_experiment
from factory.connectivity.detect import detect
from factory.connectivity.scoring import score_connections
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.wiring.single import WiringModel, WiringRecipe
from factory.support.errors import FactoryError
from factory.support.progress import progress

_FASTEST = 100


@dataclass(frozen=True)
class Curve:
    quantity: str
    method: str
    values: list[float]
    figures: list[dict[str, Any]]  # `Performance.summary` at each


def _load(source: RecipeSource, overrides: Overrides = None) -> WiringRecipe:
    if not isinstance(recipe := load_recipe(source, overrides), WiringRecipe):
        raise FactoryError("Curves need a dataset of the model `wiring`.")
    return recipe


def simulate_case(source: RecipeSource, overrides: Overrides, seed: int) -> Case:
    model = WiringModel(_load(source, overrides), "auto")
    experiment = model.run(np.array([model.design.parameters[0].base]), seed)
    dt_ms = model.design.signals[-1].dt_ms
    return from_experiment(
        model.image(experiment, 0, seed), dt_ms, experiment.trains, experiment.weights_ns[0], 0
    )


def among(case: Case, chosen: np.ndarray) -> Case:
    assert case.truth is not None
    return replace(
        case,
        trains=case.trains.only(chosen),
        names=[case.names[i] for i in chosen],
        truth=case.truth[chosen],
    )


def fastest(case: Case) -> Case:
    """Keep the 100 trains of each class that fire most, as Fiers (2024) does for slow tests."""
    assert case.truth is not None
    order = np.argsort(-case.trains.counts, kind="stable")
    by_class = [order[np.sign(case.truth[order]) == sign][:_FASTEST] for sign in (1, -1, 0)]
    return among(case, np.concatenate(by_class))


def trace_curves(recipe: dict[str, Any], method: str, seed: int) -> list[Curve]:
    """Simulate anew for each point. The default has no window, so STA height stands in."""
    _load(recipe)  # refuses another model
    counts = np.unique(np.ceil(recipe["inputs"]["count"] / 4.0 ** np.arange(4)).clip(5)).astype(int)
    durations_s = np.unique((recipe["duration"] / 1000 / 3.0 ** np.arange(4)).clip(2))
    sweeps: dict[str, list[tuple[float, dict[str, Any]]]] = {
        "inputs": [
            (n, {"inputs.count": n, "inputs.unconnected": n, "parameters": {}})
            for n in counts.tolist()
        ],
        "SNR": [(snr, {"imaging.snr": snr}) for snr in (4, 10, 40, 100)],
        "duration (s)": [(s, {"duration": 1000 * s}) for s in durations_s.tolist()],
        "window (ms)": [
            (ms, {})
            for ms in (10, 20, 50, 100)
            if ms * recipe["imaging"].get("frame_rate", 1e4) >= 3000
        ],
    }
    curves = []
    with progress("Curves", sum(map(len, sweeps.values()))) as advance:
        for quantity, points in sweeps.items():
            windowed = quantity.startswith("window")
            own, figures = "height" if windowed and method == "default" else method, []
            for value, overrides in points:
                case = simulate_case(recipe, overrides, seed)
                case = case if own in ("default", "line") else fastest(case)
                found = detect(case, own, value if windowed else None)
                figures.append(score_connections(found.score, np.asarray(case.truth)).summary())
                advance(1)
            curves.append(Curve(quantity, own, [value for value, _ in points], figures))
    return curves
