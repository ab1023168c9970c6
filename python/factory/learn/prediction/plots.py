"""The figures of estimates, of the model at an estimate, and of a joint posterior."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from factory.dataset.activity_plots import draw_spectrum
from factory.learn.resimulation import Overlay
from factory.models.interface import Parameter, Signal
from factory.support.figures import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    Picture,
    label,
    mark_log_axis,
    panels,
    tidy,
)

_MOST_POINTS, _MOST_INTERVALS, _MOST_PAIRED = 2000, 100, 12  # beyond these, they hide each other


def plot_estimates(
    priors: Sequence[Parameter], estimate: np.ndarray, ends: np.ndarray, flagged: np.ndarray
) -> Figure:
    """Draw each row's estimate, and its interval from `ends`, which is (2, rows, parameters)."""
    priors, flagged = priors[:MOST_PANELS], flagged[:_MOST_INTERVALS]
    rows = np.arange(len(flagged))
    figure, axes = panels(len(priors), 4, (3, 2.6))
    for column, (panel, prior) in enumerate(zip(axes, priors, strict=True)):
        panel.axhspan(prior.low, prior.high, color=GREY, alpha=0.12, linewidth=0, label="prior")
        for chosen, colour, name in (
            (rows[~flagged], BLUE, "estimate and 90 % interval"),
            (rows[flagged], ORANGE, "unlike the training data"),
        ):
            if len(chosen):
                panel.vlines(chosen, *ends[:, chosen, column], color=colour, linewidth=0.8)
                panel.plot(chosen, estimate[chosen, column], ".", c=colour, label=name)
        if prior.prior == "log-uniform":
            panel.set_yscale("log")
            mark_log_axis(panel.yaxis, prior.low, prior.high)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        panel.set_xlabel("row")
        panel.set_title(label(prior.name, prior.units), fontsize=9)
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def plot_overlays(signal: Signal, overlays: list[Overlay], observed: str) -> Figure:
    overlays = overlays[:MOST_PANELS]
    figure, axes = panels(len(overlays), 2, (6, 2.8))
    for panel, overlay in zip(axes, overlays, strict=True):
        time_ms = signal.t0_ms + signal.dt_ms * np.arange(len(overlay.observed))
        for trace, colour, name in (
            (overlay.observed, "black", observed),
            (overlay.simulated, ORANGE, "model at the estimate"),
        ):
            if signal.kind == "ongoing":
                draw_spectrum(panel, signal, trace, color=colour, label=name)
            else:
                panel.plot(time_ms, trace, color=colour, linewidth=0.9, label=name)
                panel.set(xlabel="time (ms)", ylabel=label(signal.name, signal.units))
        panel.set_title(label(overlay.title), fontsize=9)
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def plot_pairs(priors: Sequence[Parameter], samples: np.ndarray) -> Figure:
    """Draw each pair. If there are too many, keep the parameters most tied to another."""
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
