"""The picture of a `Sensitivity`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from factory.support.covariance import PRIOR_VARIANCE
from factory.support.figures import BLUE, GREY, MOST_PANELS, ORANGE, label, panels


def plot_sensitivity(
    parameters: dict, additions: list[dict], sweeps: list[dict], stimulus: dict | None, **found: Any
) -> Figure:
    """Draw the fields of a `Sensitivity`."""
    parts, names = [parameters, additions, sweeps, stimulus], list(parameters)[:MOST_PANELS]
    lines = max(len(names), len(additions + sweeps))
    figure, axes = panels(sum(map(bool, parts)), 3, (5, max(3, 1 + 0.22 * lines)))
    if parameters:
        panel, errors = axes.pop(0), {name: parameters[name]["error"] for name in names}
        _draw_errors(panel, errors, found["optimised"])
        panel.set_xlabel(f"least error with noise of {found['noise']:g} {label(found['units'])}")
    if additions:
        _bars(axes[0], additions, "error", "error over all parameters, with this added")
        axes[0].axvline(found["error"], color=GREY)
        axes[0].xaxis.set_major_formatter(PercentFormatter(1))
    if sweeps:
        _bars(axes[0], sweeps, "disagreement_mv", "the ensemble's disagreement (mV RMS)")
    if stimulus:
        current_na = stimulus["values"]
        axes[-1].plot(stimulus["dt_ms"] * np.arange(len(current_na)), current_na, color=ORANGE)
        axes[-1].set(xlabel="time (ms)", ylabel="proposed current (nA)")
    return figure


def _bars(panel: Axes, rows: list[dict], key: str, name: str) -> None:
    panel.barh([label(row["name"]) for row in rows], [row[key] for row in rows], color=BLUE)
    panel.set_xlabel(name)
    panel.invert_yaxis()
    panel.xaxis.set_major_locator(MaxNLocator(4))


def _draw_errors(panel: Axes, errors: dict[str, float], optimised: dict | None) -> None:
    labels = list(map(label, errors))
    panel.semilogx(list(errors.values()), labels, "o", color=BLUE, label="the recipe's stimulus")
    if optimised:
        others = [optimised["errors"][name] for name in errors]
        panel.semilogx(others, labels, "o", color=ORANGE, label="the optimised one")
    panel.axvline(np.sqrt(PRIOR_VARIANCE), color=GREY, label="guessing")
    panel.invert_yaxis()
    panel.xaxis.set_major_formatter(lambda error, _: f"{100 * error:g}%")
    panel.legend(fontsize=8, frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
