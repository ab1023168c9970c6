"""The picture of a cell's sweeps."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from factory.recordings.recording import Recording
from factory.support.figures import MOST_PANELS, label, panels


def plot_recording(recording: Recording) -> Figure:
    """A row for each protocol: its responses, and its stimuli in grey under the cleaned ones."""
    is_clamped = recording[0].clamp == "voltage"
    labels = ("current (nA)", "command (mV)") if is_clamped else ("voltage (mV)", "current (nA)")
    protocols = list(dict.fromkeys(sweep.protocol for sweep in recording))[:MOST_PANELS]
    columns = 2 if any(sweep.has_stimulus for sweep in recording) else 1
    figure, axes = panels(len(protocols) * columns, columns, (12 / columns, 3))
    for row, protocol in enumerate(protocols):
        sweeps = [sweep for sweep in recording if sweep.protocol == protocol]
        responses, stimuli = axes[row * columns], axes[row * columns + columns - 1]
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(sweeps)))
        for sweep, colour in zip(sweeps, colours, strict=True):
            time_ms, name = sweep.time_ms, label(sweep.name)
            responses.plot(time_ms, sweep.response, color=colour, linewidth=0.7, label=name)
            if sweep.has_stimulus:
                stored = np.asarray(sweep.voltage_mv if is_clamped else sweep.current_na)
                stimuli.plot(time_ms, stored, color="0.85", linewidth=0.5, zorder=1)
                stimuli.plot(time_ms, sweep.stimulus, color=colour, linewidth=0.9)
        stimuli.set(xlabel="time (ms)", ylabel=labels[1])
        responses.set(xlabel="time (ms)", ylabel=labels[0], title=label(protocol))
    if len(protocols) == 1 and len(recording) <= MOST_PANELS:
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside right upper",
            fontsize=8,
            frameon=False,
        )
    return figure
