"""The figures of a run's evaluation."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter
from scipy.stats import binom

from factory.learn.targets import Targets
from factory.support.figures import BLUE, GREY, MOST_PANELS, label, mark_log_axis, panels

_MOST_POINTS = 3000  # beyond these, they hide each other


def plot_scatter(targets: Targets, labels: np.ndarray, estimates: np.ndarray) -> Figure:
    priors, every = targets.priors[:MOST_PANELS], math.ceil(len(labels) / _MOST_POINTS)
    true, estimate = (targets.to_physical(x[::every]) for x in (labels, estimates))
    figure, axes = panels(len(priors), 4, (3, 3))
    for column, (panel, prior) in enumerate(zip(axes, priors, strict=True)):
        panel.plot([prior.low, prior.high], [prior.low, prior.high], color=GREY, linewidth=0.6)
        panel.plot(true[:, column], estimate[:, column], ".", color=BLUE, markersize=1.5)
        panel.set(xlabel="true", ylabel="estimated")
        if prior.prior == "log-uniform":
            panel.set(xscale="log", yscale="log")
            mark_log_axis(panel.xaxis, prior.low, prior.high)
            mark_log_axis(panel.yaxis, prior.low, prior.high)
        panel.set_title(label(prior.name, prior.units), fontsize=9)
    return figure


def plot_correlations(names: list[str], correlations: list[list[float]]) -> Figure:
    side = min(3.5 + 0.3 * len(names), 12)
    figure, (panel,) = panels(1, 1, (side + 1, side))
    image = panel.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1)
    panel.set_xticks(range(len(names)), map(label, names), rotation=45, ha="right")
    panel.set_yticks(range(len(names)), map(label, names))
    figure.colorbar(image, shrink=0.7, label="correlation of errors")
    return figure


def plot_error_maps(maps: dict[str, dict[str, Any]]) -> Figure:
    shown = list(maps.values())[:MOST_PANELS]
    figure, axes = panels(len(shown), 4, (3.2, 2.6))
    for panel, found in zip(axes, shown, strict=True):
        image = panel.imshow(
            np.array(found["rms"], float), origin="lower", extent=(-1, 1, -1, 1), vmin=0
        )
        panel.set_xlabel(label(found["x"]), fontsize=8)
        panel.set_ylabel(label(found["y"]), fontsize=8)
        figure.colorbar(image, shrink=0.8, format=PercentFormatter(1)).ax.tick_params(labelsize=8)
    return figure


def plot_confusions(classes: dict[str, dict[str, Any]]) -> Figure:
    figure, axes = panels(min(len(classes), MOST_PANELS), 4, (3.6, 3.6))
    for panel, (name, found) in zip(axes, classes.items(), strict=False):
        counts = np.array(found["confusion"])
        panel.imshow(counts, cmap="Blues", origin="lower", vmax=2 * counts.max())
        for true, chosen in np.argwhere(counts):
            panel.text(chosen, true, counts[true, chosen], ha="center", va="center", fontsize=7)
        panel.set(xlabel="chosen class", ylabel="true class")
        panel.set_title(f"{label(name)}: {found['accuracy']:.1%} right", fontsize=9)
    return figure


def plot_left_out(names: list[str], tests: dict[str, dict[str, Any]]) -> Figure:
    names = names[:MOST_PANELS]
    legend_inches = 0.3 + 0.18 * len(names)
    figure, (panel,) = panels(1, 1, (9, max(1.5 + 0.3 * len(tests), legend_inches)))
    for place, name in enumerate(names):
        errors = [found["parameters"][name]["rms"] for found in tests.values()]
        marker = "os^Dv"[place // 10 % 5]  # the colours repeat after ten
        panel.plot(errors, range(len(tests)), marker, markersize=4, label=label(name))
    panel.set_yticks(range(len(tests)), [label(end) for end in _distinct_ends(list(tests))])
    panel.set(xlabel="RMS error", xlim=(0, None), ylim=(len(tests) - 0.5, -0.5))
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    return figure


def _distinct_ends(paths: list[str]) -> list[str]:
    """Keep as few of the paths' last parts as tell them apart."""
    parts = [Path(path).parts for path in paths]
    for count in range(1, max(map(len, parts))):
        if len(set(ends := [str(Path(*own[-count:])) for own in parts])) == len(paths):
            return ends
    return paths


def plot_histories(histories: list[list[dict[str, float]]]) -> Figure:
    figure, (panel,) = panels(1, 1, (6, 3))
    for history in histories:
        errors = [epoch["validation_rms"] for epoch in history]
        panel.semilogy(range(1, len(errors) + 1), errors, ".-", color=BLUE)
    panel.set(xlabel="epoch", ylabel="RMS error")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
    panel.yaxis.set_major_formatter(lambda error, _: f"{100 * error:.3g}%")
    panel.yaxis.set_minor_locator(NullLocator())
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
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
