"""The picture of a `Sensitivity`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from factory.planning.result import Sensitivity
from factory.support.covariance import PRIOR_VARIANCE
from factory.support.figures import BLUE, GREY, MOST_PANELS, ORANGE, label, panels


def plot_sensitivity(found: Sensitivity) -> Figure:
    parts = [found.parameters, found.additions, found.sweeps, found.stimulus]
    lines = max(min(len(found.parameters), MOST_PANELS), len(found.additions + found.sweeps))
    figure, axes = panels(sum(map(bool, parts)), 3, (5, max(3, 1 + 0.22 * lines)))
    if found.parameters:
        _draw_errors(axes.pop(0), found)
    if found.additions:
        panel = axes.pop(0)
        _bars(panel, {each["name"]: each["error"] for each in found.additions})
        panel.axvline(found.error or 0, color=GREY)
        panel.set_xlabel("error over all parameters, with this added")
        panel.xaxis.set_major_formatter(PercentFormatter(1))
    if found.sweeps:
        panel = axes.pop(0)
        _bars(panel, {each["name"]: each["disagreement_mv"] for each in found.sweeps})
        panel.set_xlabel("the ensemble's disagreement (mV RMS)")
    if found.stimulus:
        current_na = found.stimulus.values
        axes[0].plot(found.stimulus.dt_ms * np.arange(len(current_na)), current_na, color=ORANGE)
        axes[0].set(xlabel="time (ms)", ylabel="proposed current (nA)")
    return figure


def _bars(panel: Axes, values: dict[str, float]) -> None:
    panel.barh(list(map(label, values)), list(values.values()), color=BLUE)
    panel.invert_yaxis()
    panel.xaxis.set_major_locator(MaxNLocator(4))


def _draw_errors(panel: Axes, found: Sensitivity) -> None:
    names = list(found.parameters)[:MOST_PANELS]
    labels, errors = list(map(label, names)), [found.parameters[name]["error"] for name in names]
    panel.semilogx(errors, labels, "o", color=BLUE, label="the recipe's stimulus")
    if found.optimised:
        errors = [found.optimised["errors"][name] for name in names]
        panel.semilogx(errors, labels, "o", color=ORANGE, label="the optimised one")
    panel.axvline(np.sqrt(PRIOR_VARIANCE), color=GREY, label="guessing")
    panel.invert_yaxis()
    panel.set_xlabel(f"least error with noise of {found.noise:g} {label(found.units)}")
    panel.xaxis.set_major_formatter(lambda error, _: f"{100 * error:g}%")
    panel.legend(fontsize=8, frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
