"""The signal that was tested, and the spread of the scores."""

import numpy as np
from matplotlib.figure import Figure

from factory.connectivity.cases import Case
from factory.support.figures import BLUE, GREY, ORANGE, panels

COLOURS = {"excitatory": BLUE, "inhibitory": ORANGE, "unconnected": GREY}
_TRACE_MS = 1000


def plot_overview(case: Case, score: np.ndarray, call: np.ndarray) -> Figure:
    figure, (trace, scores) = panels(2, 2, (6, 3))
    shown = case.signal[: round(_TRACE_MS / case.trains.dt_ms)]
    trace.plot(np.arange(len(shown)) * case.trains.dt_ms, shown, color="black", linewidth=0.5)
    trace.set(xlabel="time (ms)", ylabel="signal")
    signs = np.sign(np.where(call == "unconnected", 0, score) if case.truth is None else case.truth)
    parts = [score[signs == sign] for sign in (1, -1, 0)]
    scores.hist(parts, 80, stacked=True, color=list(COLOURS.values()), label=list(COLOURS))
    scores.set(xlabel="score", ylabel="units")
    scores.legend(fontsize=8, frameon=False, title="called" if case.truth is None else "truly")
    return figure
