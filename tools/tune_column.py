"""Finds the background weights at which each class of a column fires at a target rate.

It looks at nothing but the rates before the stimuli, and prints the table for the recipe.
"""

import argparse
from contextlib import closing
from dataclasses import replace

import numpy as np
from factory.models import load_recipe
from factory.models.column.anatomy import CLASSES
from factory.models.column.column import BuiltColumn
from factory.models.column.inputs import count_steps
from factory.models.column.model import column_parameters
from factory.models.column.preparation import prepare_column
from factory.models.column.response import BASELINE_MS, epochs, rates_hz
from factory.models.column.simulation import Simulation
from factory.parallel.launch import available_cores
from factory.recipe.source import parse_assignments

FIRST_GAIN = 0.2  # a class's rate goes with about the fifth power of its weight
# Sodium channels inactivate over seconds. After 800 ms, layer 4 fires eight times too fast still.
DURATION_MS = 3600


def baseline_hz(column: BuiltColumn, weights_ns: np.ndarray, seed: int) -> np.ndarray:
    recipe, table = column.recipe, dict(zip(CLASSES, weights_ns, strict=True))
    weights = recipe.weights.model_copy(update={"background": table})
    column = replace(column, recipe=recipe.model_copy(update={"weights": weights}))
    values = np.array([parameter.base for parameter in column_parameters(recipe)])
    with closing(Simulation(column, threads=available_cores())) as simulation:
        firing = simulation.run(values, seed).firing
    rates = rates_hz(firing, column.census.kind, len(CLASSES), count_steps(recipe))
    trials = epochs(recipe, rates, (BASELINE_MS[0], 0)).mean(axis=2)
    return trials[len(trials) // 3 :].mean(axis=0)  # the cells adapt during the first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", nargs="?", default="column")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--rate", type=float, default=6, help="the target in Hz")
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    overrides = {"duration": DURATION_MS} | parse_assignments(options.set, "--set")
    column = prepare_column(load_recipe(options.recipe, overrides), "auto")
    weights_ns = np.array([column.recipe.weights.background[name] for name in CLASSES])
    gains, before = np.full(len(CLASSES), FIRST_GAIN), np.zeros(len(CLASSES))
    for seed in range(options.rounds):
        found_hz = baseline_hz(column, weights_ns, seed)
        print(
            "# Hz:",
            *(f"{name} {hz:.1f}" for name, hz in zip(CLASSES, found_hz, strict=True)),
            flush=True,
        )
        errors = np.log((options.rate + 1) / (found_hz + 1))
        gains *= np.where(errors * before < 0, 0.6, 1.15)  # less after an overshoot
        weights_ns, before = weights_ns * np.exp(gains * errors), errors
    print("[weights.background]")
    print(*(f"{name} = {ns:.3g}" for name, ns in zip(CLASSES, weights_ns, strict=True)), sep="\n")


if __name__ == "__main__":
    main()
