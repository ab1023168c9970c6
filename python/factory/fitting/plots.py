"""The picture of a stored fit."""

import numpy as np
from matplotlib.figure import Figure

from factory.support.figures import BLUE, GREY, MOST_PANELS, ORANGE, label, panels

_COLUMNS = 4


def plot_parameters(parameters: dict[str, dict], ensemble: dict[str, list]) -> Figure:
    columns = dict(zip(ensemble["names"], np.transpose(ensemble["values"]), strict=True))
    names = [name for name in columns if not parameters[name]["fixed"]][:MOST_PANELS]
    figure, all_axes = panels(len(names), _COLUMNS, (3, 2))
    for axes, name in zip(all_axes, names, strict=False):
        found = parameters[name]
        if found["low"] is not None:
            colour = GREY if found["undetermined"] else BLUE
            axes.axvspan(found["low"], found["high"], color=colour, alpha=0.2, linewidth=0)
        axes.plot(columns[name], ensemble["losses"], ".", color="black", markersize=3)
        axes.axvline(found["value"], color=ORANGE)
        axes.set_xlabel(label(name, found["units"]), fontsize=8)
    for axes in all_axes[::_COLUMNS]:
        axes.set_ylabel("loss", fontsize=8)
    figure.suptitle(
        "Dots: the ensemble. Line: the best model. Band: the range, in grey if undetermined.",
        fontsize=9,
    )
    return figure
