"""The signal that was tested, and the spread of the scores."""

import numpy as np
from matplotlib.figure import Figure

from factory.connectivity.detect import Connections
from factory.support.figures import BLUE, GREY, ORANGE, panels

COLOURS = {"excitatory": BLUE, "inhibitory": ORANGE, "unconnected": GREY}
_TRACE_MS = 1000


def plot_overview(found: Connections) -> Figure:
    figure, (trace, scores) = panels(2, 2, (6, 3))
    shown = found.case.signal[: round(_TRACE_MS / found.case.trains.dt_ms)]
    trace.plot(np.arange(len(shown)) * found.case.trains.dt_ms, shown, color="black", linewidth=0.5)
    trace.set(xlabel="time (ms)", ylabel="signal")
    called = np.where(found.call == "unconnected", 0, found.score)
    signs = np.sign(called if found.truth is None else found.truth)
    parts = [found.score[signs == sign] for sign in (1, -1, 0)]
    scores.hist(parts, 80, stacked=True, color=list(COLOURS.values()), label=list(COLOURS))
    scores.set(xlabel="score", ylabel="units")
    scores.legend(fontsize=8, frameon=False, title="called" if found.truth is None else "truly")
    return figure
