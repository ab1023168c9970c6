"""Plots of runs, datasets and morphologies."""

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from factory.cells.morphology import APICAL, AXON, Morphology
from factory.dataset.reader import Dataset
from factory.generate.single import Trace
from factory.models.interface import Signal, Status
from factory.recordings import Recording
from factory.reports.activity import draw_maps, draw_raster, draw_spectrum, has_maps
from factory.reports.figures import BLUE, GREY, MOST_PANELS, ORANGE, label, panels, tidy

_HISTOGRAM_ROWS = 20_000
_EXAMPLE_ROWS, _EXAMPLE_VALUES = 4, 2**26
_ONGOING_SAMPLES = 20_000  # more would only fill the panel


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
            panel.plot(*_shown(signal, values), linewidth=0.8, label=label(channel))
        panel.set(xlabel="time (ms)", ylabel=label(signal.name, signal.units))
        panel.legend(fontsize=8, frameon=False, ncols=1 + len(signal.channels) // 8)
    return figure


def plot_dataset(dataset: Dataset) -> Figure:
    """A few traces, and where in each prior the rows are accepted."""
    head = slice(_HISTOGRAM_ROWS)
    status, values = dataset.status(head), dataset.parameters(head)
    examples = np.argsort(status, kind="stable")[:_EXAMPLE_ROWS]
    priors = dataset.priors[:MOST_PANELS]
    lines = -(-len(priors) // 4)
    heights = [3.2, 2 * lines]  # in inches: the traces, and the priors
    if has_maps(dataset):
        heights.append(7)
    figure = Figure((12, sum(heights)), layout="constrained")
    top, bottom, *maps = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if maps:
        draw_maps(maps[0], dataset)

    signal = next(iter(dataset.signals.values()))
    examples = examples[: 1 + _EXAMPLE_VALUES // (len(signal.channels) * signal.samples)]
    panel = tidy(top.add_subplot())
    for row, trace in zip(examples, dataset.signal(signal.name, examples), strict=True):
        panel.plot(*_shown(signal, trace[0]), linewidth=0.7, label=f"row {row}")
    panel.set(
        xlabel="time (ms)", ylabel=label(f"{signal.name} at {signal.channels[0]}", signal.units)
    )
    panel.legend(fontsize=8, frameon=False)

    kinds = {Status.ACCEPTED: BLUE, Status.REJECTED: GREY, Status.FAILED: ORANGE}
    for column, prior in enumerate(priors):
        panel = tidy(bottom.add_subplot(lines, 4, column + 1))
        edges = prior.from_unit(np.linspace(0, 1, 21)).tolist() if prior.low < prior.high else 1
        panel.hist(
            [values[status == kind, column] for kind in kinds], edges, stacked=True,
            color=list(kinds.values()), label=[kind.name.lower() for kind in kinds],
        )  # fmt: skip
        panel.set_xscale("log" if prior.prior == "log-uniform" else "linear")
        panel.set_xlabel(label(prior.name, prior.units), fontsize=8)
        panel.set_ylabel("rows" if column % 4 == 0 else "", fontsize=8)
    bottom.legend(
        *panel.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def _shown(signal: Signal, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shown = slice(_ONGOING_SAMPLES if signal.stationary else None)
    return signal.time_ms[shown], values[shown]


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


def plot_morphology(morphology: Morphology) -> Figure:
    figure, axes = panels(2, 2, (6, 6))
    colours = [
        {AXON: GREY, APICAL: ORANGE}.get(branch.type, BLUE) for branch in morphology.branches
    ]
    for panel, plane in zip(axes, ([0, 1], [2, 1]), strict=True):
        paths = [branch.points_um[:, plane] for branch in morphology.branches]
        panel.add_collection(LineCollection(paths, colors=colours, linewidths=0.8))
        x, y = morphology.soma_centre_um[plane]
        panel.add_patch(Circle((x, y), morphology.soma_radius_um, color="black"))
        panel.set(aspect="equal", xlabel=f"{'xyz'[plane[0]]} (µm)", ylabel="y (µm)")
        panel.autoscale()
    figure.suptitle("Dendrites in blue, apical dendrites in orange, axon in grey", fontsize=10)
    return figure
