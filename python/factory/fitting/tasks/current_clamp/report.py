"""The report on a current-clamp fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from factory._core import spike_times
from factory.fitting.stored import Fit
from factory.fitting.tasks.cell.plots import CELL, add_legend, draw_curve, label_overlays, overlay
from factory.fitting.tasks.cell.report import cell_sections
from factory.fitting.tasks.cell.task import CellTask
from factory.fitting.tasks.current_clamp import curves
from factory.fitting.tasks.current_clamp.targets import IClampTarget
from factory.support.figures import ORANGE, panels
from factory.support.html import Section

_SPIKE_WINDOW_MS, _LONGEST_FLUCTUATING_MS = (-3.0, 12.0), 1000.0
_COLUMNS = {
    "cell_spikes": "Cell's spikes",
    "model_spikes": "Model's",
    "voltage_mv": "Voltage (mV)",
    "spike_shape_mv": "Shape (mV)",
}


def sections(task: CellTask[IClampTarget], fit: Fit) -> list[Section]:
    selection, model_mv, own = task.selection, task.responses, []
    if spiking := [target for target in task.targets if len(target.spikes_ms)]:
        finest = min(spiking, key=lambda target: (target.dt_ms, -len(target.spikes_ms)))
        text = f"Of {finest.sweep.name}, which is among the most finely sampled."
        own.append(Section("Spikes", text, _plot_spikes(finest, model_mv[finest])))
    if steps := curves.step_responses(model_mv):
        plot = _plot_curves(steps, selection.fitted)
        own.append(Section("f-I and I-V curves", "Every step of 100 ms or more.", plot))
    group = "held-out" if selection.held_out else "fitted"
    table = curves.feature_table(selection.held_out or selection.fitted, model_mv)
    text = f"Medians over the {group} sweeps in which both have it."
    own.append(Section("Features", text, table=table))
    return cell_sections(task, fit, _plot_overlays, own, _COLUMNS)


def _plot_overlays(
    targets: Sequence[IClampTarget], model_mv: Mapping[IClampTarget, np.ndarray]
) -> Figure:
    figure, all_axes = panels(len(targets), 2, (6, 2.1))
    for axes, target in zip(all_axes, targets, strict=True):
        stop = round(_LONGEST_FLUCTUATING_MS / target.dt_ms) if target.fluctuates else None
        # Without spikes, the pipette's ringing would set the scale.
        scaled = None if len(target.spikes_ms) else ~target.ringing
        overlay(axes, target, model_mv[target], slice(stop), scaled)
    label_overlays(figure, all_axes, "mV")
    return figure


def _plot_spikes(target: IClampTarget, model_mv: np.ndarray) -> Figure:
    figure, all_axes = panels(2, 2, (4, 2.8))
    for axes, title, which in zip(all_axes, ("First spike", "Last spike"), (0, -1), strict=True):
        for voltage_mv, color, name in (
            (target.voltage_mv, CELL, "cell"),
            (model_mv, ORANGE, "model"),
        ):
            if len(spikes_ms := spike_times(voltage_mv, target.dt_ms, target.threshold_mv)):
                lag_ms = target.dt_ms * np.arange(len(voltage_mv)) - spikes_ms[which]
                near = (lag_ms >= _SPIKE_WINDOW_MS[0]) & (lag_ms <= _SPIKE_WINDOW_MS[1])
                axes.plot(lag_ms[near], voltage_mv[near], color=color, lw=1, label=name)
        axes.set(title=title, xlabel="ms from the crossing", ylabel="mV")
    add_legend(figure, all_axes[0])
    return figure


def _plot_curves(steps: dict[IClampTarget, np.ndarray], fitted: list[IClampTarget]) -> Figure:
    figure, (rate_axes, voltage_axes) = panels(2, 2, (5, 3.4))
    silent = {target: found for target, found in steps.items() if not found[0].any()}
    for row, (axes, kept) in enumerate([(rate_axes, steps), (voltage_axes, silent)]):
        points = [(1000 * (t.holding_na + t.amplitude), *kept[t][row], t in fitted) for t in kept]
        draw_curve(axes, points)
        axes.set_xlabel("Current, with the holding current (pA)")
    rate_axes.set(title="f-I", ylabel="Mean rate (Hz)")
    voltage_axes.set(title="I-V, without spikes", ylabel="Voltage at the step's end (mV)")
    add_legend(figure, rate_axes)
    return figure
