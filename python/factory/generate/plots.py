"""The picture of one run."""

import numpy as np
from matplotlib.figure import Figure

from factory.dataset.activity_plots import draw_raster, draw_spectrum, shown_part
from factory.models.interface import Signal
from factory.models.protocols import Raster
from factory.support.figures import label, panels


def plot_run(traces: list[tuple[Signal, np.ndarray]], raster: Raster | None) -> Figure:
    """Plot each signal's (channels, samples), with any spikes above and any spectra below."""
    first, first_values = traces[0]
    figure, axes = panels(len(traces) + first.stationary + bool(raster), 1, (10, 3))
    if raster:
        draw_raster(axes.pop(0), raster)
    if first.stationary:
        for values in first_values:
            draw_spectrum(axes[-1], first, values)
    for panel, (signal, channels) in zip(axes, traces, strict=False):
        for channel, values in zip(signal.channels, channels, strict=True):
            panel.plot(*shown_part(signal, values), linewidth=0.8, label=label(channel))
        panel.set(xlabel="time (ms)", ylabel=label(signal.name, signal.units))
        columns = 1 + len(signal.channels) // 12
        panel.legend(
            fontsize=8, frameon=False, ncols=columns, loc="upper left", bbox_to_anchor=(1, 1)
        )
    return figure
