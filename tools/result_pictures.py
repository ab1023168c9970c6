"""Draws the manual's pictures of results, in a folder where the first two tutorials were run:

python tools/result_pictures.py docs/pictures
"""

import base64
import io
import re
import sys
from pathlib import Path

import factory
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

FROM_THE_FIT_REPORT = {"Held-out sweeps": "fit-held-out.png", "Parameters": "fit-parameters.png"}
HELD_OUT, JUNCTION_POTENTIAL_MV = 183, 14
SHOWN_MS = 650, 1150  # the step begins at 700 ms
SHOWN_ROWS = 500
PALETTE = 48  # colours: a third of the bytes, with no loss that can be seen


def save(png: bytes, path: Path) -> None:
    Image.open(io.BytesIO(png)).convert("RGB").quantize(PALETTE).save(path, optimize=True)


def save_figure(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(png := io.BytesIO(), dpi=110)
    save(png.getvalue(), path)


def draw_held_out_sweep(axes: Axes) -> None:
    (sweep,) = factory.read_recording(
        "recordings/B6", sweeps=[HELD_OUT], junction_potential=JUNCTION_POTENTIAL_MV
    )
    with factory.Simulator("real-fit") as simulator:
        best = [prior.base for prior in simulator.priors]
        model_mv = simulator.respond(best, [sweep.stimulus_na], dt=sweep.dt_ms)[0][0]
    time_ms = sweep.dt_ms * np.arange(len(model_mv))
    axes.plot(time_ms, sweep.voltage_mv, "black", linewidth=0.9, label="recorded cell")
    axes.plot(time_ms, model_mv, "tab:orange", linewidth=0.9, label="fitted model")
    axes.set(xlim=SHOWN_MS, ylim=(-95, 25), xlabel="time (ms)", ylabel="voltage (mV)")
    axes.set_title("A fit predicts a sweep that it never saw")
    axes.legend(loc="upper right", ncols=2, frameon=False)


def draw_estimates(
    axes: Axes, prior: factory.Parameter, truth: np.ndarray, found: np.ndarray
) -> None:
    axes.plot([prior.low, prior.high], [prior.low, prior.high], "black", linewidth=0.6)
    axes.plot(truth, found, ".", markersize=3)
    axes.set(xlabel=f"true {prior.name} ({prior.units})", ylabel="estimate")


def main(output: Path) -> None:
    report = Path("real-fit/report.html").read_text()
    pictures = {name: data for data, name in re.findall(r'base64,([^"]+)" alt="([^"]+)"', report)}
    for heading, name in FROM_THE_FIT_REPORT.items():
        save(base64.b64decode(pictures[heading]), output / name)

    with factory.Dataset("first-data") as dataset:
        rows = dataset.accepted("test")[:SHOWN_ROWS]
        priors, truth = dataset.priors, dataset.parameters(rows)
    found = factory.predict("first-run", "first-data").estimate[rows]
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, len(priors))):
        draw_estimates(axes, priors[column], truth[:, column], found[:, column])
    save_figure(figure, output / "estimates.png")

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    draw_held_out_sweep(left)
    worst = np.argmax(np.std(found - truth, axis=0) / np.std(truth, axis=0))
    draw_estimates(right, priors[worst], truth[:, worst], found[:, worst])
    right.set_title("A network reads simulated cells")
    save_figure(figure, output / "overview.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
