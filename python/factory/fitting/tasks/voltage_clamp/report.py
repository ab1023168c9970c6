"""The report on a voltage-clamp fit, with its I-V curves."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from factory.fitting.stored import Fit
from factory.fitting.tasks.cell.plots import add_legend, draw_curve, label_overlays, overlay
from factory.fitting.tasks.cell.report import cell_sections
from factory.fitting.tasks.cell.task import CellTask
from factory.fitting.tasks.voltage_clamp.scores import EARLY_MS, after_jumps
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget, find_test_steps
from factory.support.figures import MOST_PANELS, label, panels
from factory.support.html import Section

_TRANSIENT_MS = 1.0
_STEADY_SHARE = 0.1  # the end of a step
_PEAK_FROM_MS, _PEAK_SMOOTHING_MS = 1.0, 0.2
_COLUMNS = {
    "holding_mv": "Holding (mV)",
    "response_na": "Response (nA RMS)",
    "current_na": "Error",
    "early_current_na": "Early error",
    "noise_na": "Noise",
}
_CURVES = "Most inward current (nA)", "Current at the step's end (nA)"


def sections(task: CellTask[VClampTarget], fit: Fit) -> list[Section]:
    own = []
    if steps := step_currents(task.responses):
        text = (
            "Of each protocol's test step. The most inward current is taken from 1 ms on, so after "
            "a step down it may be what is left of the capacitive transient. No leak is subtracted."
        )
        own.append(Section("I-V curves", text, _plot_curves(steps, task.selection.fitted)))
    return cell_sections(task, fit, _plot_overlays, own, _COLUMNS)


def step_currents(model_na: Mapping[VClampTarget, np.ndarray]) -> dict[VClampTarget, np.ndarray]:
    """Return each test step's peak and steady currents in nA, the cell's before the model's."""
    found = {}
    for target, step in find_test_steps(model_na).items():
        skipped = round(max(_PEAK_FROM_MS, target.ringing_ms) / target.dt_ms)
        both_na = np.array([target.current_na, model_na[target]])[:, step][:, skipped:]
        found[target] = np.transpose([_peak_and_steady(each, target.dt_ms) for each in both_na])
    return found


def _peak_and_steady(current_na: np.ndarray, dt_ms: float) -> tuple[float, float]:
    width = max(1, round(_PEAK_SMOOTHING_MS / dt_ms))
    smoothed_na = np.convolve(current_na, np.full(width, 1 / width), "valid")
    steady_na = current_na[-max(1, int(_STEADY_SHARE * len(current_na))) :].mean()
    return float(smoothed_na.min()), float(steady_na)


def _plot_overlays(
    targets: Sequence[VClampTarget], model_na: Mapping[VClampTarget, np.ndarray]
) -> Figure:
    """Draw each sweep with its capacitive peaks off the scale, and beside it its largest jump."""
    figure, all_axes = panels(2 * len(targets), 2, (6, 1.9))
    for whole, close, target in zip(all_axes[::2], all_axes[1::2], targets, strict=True):
        overlay(whole, target, model_na[target], slice(None), ~after_jumps(target, _TRANSIENT_MS))
        sizes_mv = np.abs(target.command_mv[target.jumps] - target.command_mv[target.jumps - 1])
        jump = target.jumps[sizes_mv.round().argmax()] if len(sizes_mv) else target.active.start
        before, after = (round(ms / target.dt_ms) for ms in (1, EARLY_MS))
        overlay(close, target, model_na[target], slice(max(0, jump - before), jump + after), None)
        close.set_title("", loc="left")
    label_overlays(figure, all_axes, "nA")
    return figure


def _plot_curves(steps: dict[VClampTarget, np.ndarray], fitted: list[VClampTarget]) -> Figure:
    protocols = list(dict.fromkeys(t.sweep.protocol for t in steps))[: MOST_PANELS // 2]
    figure, all_axes = panels(2 * len(protocols), 2, (5, 3.4))
    for place, axes in enumerate(all_axes):
        protocol, curve = protocols[place // 2], place % 2
        own = [target for target in steps if target.sweep.protocol == protocol]
        draw_curve(axes, [(t.step[0], *steps[t][curve], t in fitted) for t in own])
        axes.set(xlabel="Command (mV)", ylabel=_CURVES[curve])
        axes.set_title("" if curve else label(protocol), fontsize=9, loc="left")
    add_legend(figure, all_axes[0])
    return figure
