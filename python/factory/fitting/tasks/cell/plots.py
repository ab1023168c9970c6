"""What the pictures of both clamps share. The cell is black, and the model orange."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from factory.fitting.tasks.cell.targets import SweepTarget
from factory.support.figures import BLUE, ORANGE, label, panels

CELL = "#222222"


def add_legend(figure: Figure, axes: Axes) -> None:
    """Put a legend above the panels, where it covers nothing."""
    handles, names = axes.get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside upper right", ncols=len(names), frameon=False, fontsize=8
    )


def overlay(
    axes: Axes, target: SweepTarget, model: np.ndarray, shown: slice, scaled: np.ndarray | None
) -> None:
    """Draw both traces. If there are `scaled` samples, those alone set the vertical axis."""
    time_ms = target.dt_ms * np.arange(len(model))
    axes.plot(time_ms[shown], target.response[shown], color=CELL, lw=0.7, label="cell")
    axes.plot(time_ms[shown], model[shown], color=ORANGE, lw=0.7, label="model")
    if scaled is not None and scaled.any():
        seen = np.array([target.response, model])[:, scaled]
        margin = 0.1 * np.ptp(seen) + 1e-3
        axes.set_ylim(seen.min() - margin, seen.max() + margin)
    title = "{}: {:+.0f} {}".format(label(target.sweep.name), *target.step)
    axes.set_title(title, fontsize=9, loc="left")


def label_overlays(figure: Figure, all_axes: list[Axes], units: str) -> None:
    for axes in all_axes:
        axes.set_ylabel(units, fontsize=8)
    for axes in all_axes[-2:]:
        axes.set_xlabel("ms", fontsize=8)
    add_legend(figure, all_axes[0])


def draw_curve(axes: Axes, points: list[tuple]) -> None:
    """Draw points of a stimulus, the cell's value, the model's, and whether it was fitted."""
    steps, cell, model, fitted = np.reshape(points, (-1, 4)).T
    for chosen, face, name in ((fitted == 1, CELL, "fitted"), (fitted == 0, "none", "not fitted")):
        axes.scatter(
            steps[chosen], cell[chosen], 22, facecolors=face, edgecolors=CELL, linewidths=0.7,
            label=f"cell, {name}",
        )  # fmt: skip
    axes.plot(steps, model, ".", color=ORANGE, label="model")


def plot_shares(currents: Mapping[str, Mapping[str, float]]) -> Figure:
    inward, outward = currents["inward"], currents["outward"]
    names = sorted(inward, key=lambda name: outward[name] - inward[name])
    figure, (axes,) = panels(1, 1, (7, 1.2 + 0.24 * len(names)))
    axes.barh(names, [-100 * inward[name] for name in names], color=ORANGE, label="inward")
    axes.barh(names, [100 * outward[name] for name in names], color=BLUE, label="outward")
    axes.xaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    axes.set_xlabel("Share of the charge (%)")
    add_legend(figure, axes)
    return figure
