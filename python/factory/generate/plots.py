"""The picture of one run."""

from matplotlib.figure import Figure

from factory.dataset.activity_plots import (
    draw_raster,
    draw_spectrum,
    shown_part,
)
from factory.generate.single import Trace
from factory.support.figures import label, panels


def plot_run(traces: dict[str, Trace]) -> Figure:
    first = next(iter(traces.values()))
    figure, axes = panels(len(traces) + first.signal.stationary + bool(first.raster), 1, (10, 3))
    if first.raster:
        draw_raster(axes.pop(0), first.raster)
    if first.signal.stationary:
        for values in first.values:
            draw_spectrum(axes[-1], first.signal, values)
    for panel, trace in zip(axes, traces.values(), strict=False):
        signal = trace.signal
        for channel, values in zip(signal.channels, trace.values, strict=True):
            panel.plot(*shown_part(signal, values), linewidth=0.8, label=label(channel))
        panel.set(xlabel="time (ms)", ylabel=label(signal.name, signal.units))
        panel.legend(fontsize=8, frameon=False, ncols=1 + len(signal.channels) // 8)
    return figure
