"""The pictures of the first two tutorials, and the overview that is made from their results."""

import factory
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL.Image import Image

from pictures.commands import bring, run
from pictures.images import from_figure, from_report

HELD_OUT, JUNCTION_POTENTIAL_MV = 183, 14
SHOWN_MS = 650, 1150  # The step begins at 700 ms.
SHOWN_ROWS = 500


def fit_held_out() -> Image:
    return from_report(f"{_real_fit()}/report.html", "Held-out sweeps")


def fit_parameters() -> Image:
    return from_report(f"{_real_fit()}/report.html", "Parameters")


def estimates() -> Image:
    priors, truth, found = _first_estimates()
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, len(priors))):
        _draw_estimates(axes, priors[column], truth[:, column], found[:, column])
    return from_figure(figure)


def overview() -> Image:
    priors, truth, found = _first_estimates()
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    _draw_held_out_sweep(left)
    worst = np.argmax(np.std(found - truth, axis=0) / np.std(truth, axis=0))
    _draw_estimates(right, priors[worst], truth[:, worst], found[:, worst])
    right.set_title("A network reads simulated cells")
    return from_figure(figure)


PICTURES = [fit_held_out, fit_parameters, estimates, overview]


def _real_fit() -> str:
    """Fit the tutorial's recorded cell, and return the fit's folder."""
    bring("recordings/B6")
    run(
        "factory fit recordings/B6 -o real-fit "
        f"--junction-potential {JUNCTION_POTENTIAL_MV} --hold-out {HELD_OUT}"
    )
    return "real-fit"


def _first_estimates() -> tuple[tuple[factory.Parameter, ...], np.ndarray, np.ndarray]:
    """Train the tutorial's network. Return the priors, and test rows' true and estimated values."""
    run(
        "factory-generate hh-4e -n 20000 -o first-data",
        "factory train first-data -o first-run --epochs 12",
    )
    with factory.Dataset("first-data") as dataset:
        rows = dataset.accepted("test")[:SHOWN_ROWS]
        priors, truth = dataset.priors, dataset.parameters(rows)
    return priors, truth, factory.predict("first-run", "first-data").estimate[rows]


def _draw_held_out_sweep(axes: Axes) -> None:
    fit = _real_fit()
    (sweep,) = factory.read_recording(
        "recordings/B6", sweeps=[HELD_OUT], junction_potential=JUNCTION_POTENTIAL_MV
    )
    with factory.Simulator(fit) as simulator:
        best = [prior.base for prior in simulator.priors]
        model_mv = simulator.respond(best, [sweep.stimulus_na], dt=sweep.dt_ms)[0][0]
    time_ms = sweep.dt_ms * np.arange(len(model_mv))
    axes.plot(time_ms, sweep.voltage_mv, "black", linewidth=0.9, label="recorded cell")
    axes.plot(time_ms, model_mv, "tab:orange", linewidth=0.9, label="fitted model")
    axes.set(xlim=SHOWN_MS, ylim=(-95, 25), xlabel="time (ms)", ylabel="voltage (mV)")
    axes.set_title("A fit predicts a sweep that it never saw")
    axes.legend(loc="upper right", ncols=2, frameon=False)


def _draw_estimates(
    axes: Axes, prior: factory.Parameter, truth: np.ndarray, found: np.ndarray
) -> None:
    axes.plot([prior.low, prior.high], [prior.low, prior.high], "black", linewidth=0.6)
    axes.plot(truth, found, ".", markersize=3)
    axes.set(xlabel=f"true {prior.name} ({prior.units})", ylabel="estimate")
