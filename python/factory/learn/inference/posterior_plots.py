"""Plots of a joint posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from factory.models.interface import Parameter
from factory.support.figures import BLUE, GREY, MOST_PANELS, Picture, label, panels, tidy

_MOST_PAIRED, _MOST_POINTS = 12, 2000


def plot_pairs(priors: Sequence[Parameter], samples: np.ndarray) -> Figure:
    """Of too many parameters, those that are most tied to another."""
    shown = np.flatnonzero([prior.low < prior.high for prior in priors])
    if len(shown) > _MOST_PAIRED:
        fractions = [priors[i].to_unit(samples[:, i]) for i in shown.tolist()]
        ties = np.abs(np.corrcoef(fractions) - np.eye(len(shown))).max(axis=0)
        shown = np.sort(shown[np.argsort(-ties)[:_MOST_PAIRED]])
    values, names = [], []
    for column in shown.tolist():
        prior, is_log = priors[column], priors[column].prior == "log-uniform"
        values.append(np.log10(samples[:, column]) if is_log else samples[:, column])
        names.append(f"{'log₁₀ ' * is_log}{label(prior.name)}\n{label(prior.units)}")
    # A few far samples would shrink the rest to a dot.
    ends = np.quantile(values, [0.005, 0.995], axis=1)
    ends += [[-0.2], [0.2]] * (ends[1] - ends[0])
    size = len(shown)
    figure = Picture((1.2 + 1.4 * size, 1 + 1.4 * size), layout="constrained")
    for row, column in np.argwhere(np.tri(size)).tolist():
        panel = tidy(figure.add_subplot(size, size, row * size + column + 1))
        if row == column:
            panel.hist(values[row], 30, range=tuple(ends[:, row]), color=BLUE)
            panel.set_yticks([])
        else:
            points = values[column][:_MOST_POINTS], values[row][:_MOST_POINTS]
            panel.plot(*points, ".", color=BLUE, markersize=1.5, alpha=0.4)
            panel.set(ylim=ends[:, row])
            panel.yaxis.set_major_locator(MaxNLocator(3))
        panel.set(xlim=ends[:, column])
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.tick_params(labelbottom=row == size - 1, labelleft=column == 0, labelsize=7)
        if row == size - 1:
            panel.set_xlabel(names[column], fontsize=6 if len(names[column]) > 24 else 8)
        if row and not column:
            panel.set_ylabel(names[row], fontsize=6 if len(names[row]) > 24 else 8)
    return figure


def plot_ranks(test: dict[str, Any]) -> Figure:
    shown = [("all together", test["joint"]), *test["parameters"].items()][:MOST_PANELS]
    figure, axes = panels(len(shown), 4, (3, 2))
    for panel, (name, found) in zip(axes, shown, strict=True):
        bins = len(found["counts"])
        panel.axhspan(*binom.interval(0.99, test["rows"], 1 / bins), color=GREY, alpha=0.25, lw=0)
        panel.stairs(found["counts"], np.linspace(0, 1, bins + 1), color=BLUE)
        panel.set_title(f"{label(name)}: p = {found['p']:.2g}", fontsize=8)
        panel.set(xlabel="rank of the truth", ylabel="rows")
    return figure
