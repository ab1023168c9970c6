"""Blue Brain packages on the vector engine, beside NEURON: e_types.py PACKAGE...

Each gets its own holding current and largest step, from current_amps.dat, for 500 ms. A package
without random channels is compared trace by trace. One with them runs 100 seeds on each engine;
NEURON's seeds reach the package's generators through its own re_init_rng().
"""

import argparse
import logging
from contextlib import closing
from pathlib import Path

import fit_scores
import numpy as np
from common import print_header, print_row
from factory import Sweep
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows
from scipy.stats import ks_2samp

SEEDS, DT_MS = 100, 0.025


def recipe_of(package: Path) -> dict:
    holding_na, *steps_na = map(float, (package / "current_amps.dat").read_text().split())
    step = {"kind": "step", "start": 50, "amplitude": max(steps_na), "offset": holding_na}
    return {"duration": 550, "dt": DT_MS, "cell": {"path": package}, "stimulus": step}


def statistics_of(traces_mv: np.ndarray) -> list[np.ndarray]:
    """Each run's spike count, mean interval in ms, and the intervals' coefficient of variation."""
    trains_ms = [DT_MS * fit_scores.spikes(trace_mv, DT_MS) for trace_mv in traces_mv]
    intervals_ms = [np.diff(train_ms) for train_ms in trains_ms if len(train_ms) > 2]
    return [
        np.array([len(train_ms) for train_ms in trains_ms]),
        np.array([own.mean() for own in intervals_ms]),
        np.array([own.std() / own.mean() for own in intervals_ms]),
    ]


def compare(package: Path) -> list[str]:
    with closing(prepare_model(load_recipe(recipe_of(package)), "vector")) as model:
        seeds = np.arange(SEEDS if model.draws_own_noise(0) else 1)
        rows = Rows(seeds, np.zeros((len(seeds), 0)), seeds)
        ours_mv, neuron_mv = (
            run(rows).signals["voltage"][:, 0] for run in (model.simulate, model.simulate_reference)
        )
    pairs = list(zip(statistics_of(ours_mv), statistics_of(neuron_mv), strict=True))
    if len(seeds) == 1:
        error_mv = fit_scores.voltage_error_mv(Sweep(0, DT_MS, neuron_mv[0]), ours_mv[0])
        return [f"{pairs[0][0][0]}, {pairs[0][1][0]}", "", "", f"{error_mv:.4f}"]
    return [
        f"{ours.mean():.3g} ± {ours.std():.2g}, {neuron.mean():.3g} ± {neuron.std():.2g} "
        f"(p = {ks_2samp(ours, neuron).pvalue:.2f})"
        for ours, neuron in pairs
    ] + [""]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("packages", nargs="+", type=Path)
    logging.disable(logging.WARNING)
    print_header("Package", "Spikes: ours, NEURON", "Mean interval (ms)", "CV", "mV RMS")
    for package in options.parse_args().packages:
        print_row(package.name, *compare(package))


if __name__ == "__main__":
    main()
