"""The report on a current-clamp fit, with its f-I and I-V curves and eFEL's features."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from factory._core import spike_times
from factory.fitting.stored import Fit
from factory.fitting.tasks.cell.plots import CELL, add_legend, draw_curve, label_overlays, overlay
from factory.fitting.tasks.cell.report import cell_sections
from factory.fitting.tasks.cell.task import CellTask
from factory.fitting.tasks.current_clamp.targets import IClampTarget
from factory.signals.efel_features import efel_means
from factory.support.figures import ORANGE, panels
from factory.support.html import Section

_SPIKE_WINDOW_MS, _LONGEST_FLUCTUATING_MS = (-3.0, 12.0), 1000.0
_COLUMNS = {
    "cell_spikes": "Cell's spikes",
    "model_spikes": "Model's",
    "voltage_mv": "Voltage (mV)",
    "spike_shape_mv": "Shape (mV)",
}

_FEATURES = {
    "voltage_base": "mV",
    "sag_amplitude": "mV",
    "mean_frequency": "Hz",
    "time_to_first_spike": "ms",
    "inv_first_ISI": "Hz",
    "adaptation_index2": "",
    "ISI_CV": "",
    "AP_begin_voltage": "mV",
    "AP_amplitude": "mV",
    "AP_duration_half_width": "ms",
    "AHP_depth_abs": "mV",
}
_SHORTEST_STEP_MS = 100.0
_STEADY_SHARE = 0.1  # the end of a step
_MOST_FEATURE_SWEEPS = 40


def sections(task: CellTask[IClampTarget], fit: Fit) -> list[Section]:
    selection, model_mv, own = task.selection, task.responses, []
    if spiking := [target for target in task.targets if len(target.spikes_ms)]:
        finest = min(spiking, key=lambda target: (target.dt_ms, -len(target.spikes_ms)))
        text = f"Of {finest.sweep.name}, which is among the most finely sampled."
        own.append(Section("Spikes", text, _plot_spikes(finest, model_mv[finest])))
    if steps := step_responses(model_mv):
        plot = _plot_curves(steps, selection.fitted)
        own.append(Section("f-I and I-V curves", "Every step of 100 ms or more.", plot))
    group = "held-out" if selection.held_out else "fitted"
    table = _feature_table(selection.held_out or selection.fitted, model_mv)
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
    sides = (target.voltage_mv, CELL, "cell"), (model_mv, ORANGE, "model")
    for axes, title, which in zip(all_axes, ("First spike", "Last spike"), (0, -1), strict=True):
        for voltage_mv, color, name in sides:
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


def _is_step(target: IClampTarget) -> bool:
    held_na = target.current_na[target.active][2:-2]
    is_long = len(held_na) * target.dt_ms >= _SHORTEST_STEP_MS
    return bool(is_long and np.ptp(held_na) <= 0.1 * abs(target.amplitude))


def step_responses(model_mv: Mapping[IClampTarget, np.ndarray]) -> dict[IClampTarget, np.ndarray]:
    """Return each step's rates in Hz and steady voltages in mV, the cell's before the model's."""

    def measure(target: IClampTarget, step: range, voltage_mv: np.ndarray) -> tuple[float, float]:
        during_mv = voltage_mv[step.start : step.stop]
        spikes = len(spike_times(during_mv, target.dt_ms, target.threshold_mv))
        steady_mv = during_mv[-max(1, int(_STEADY_SHARE * len(step))) :].mean()
        return 1000 * spikes / (len(step) * target.dt_ms), float(steady_mv)

    def family(target: IClampTarget) -> tuple[str, int]:
        return target.sweep.protocol, len(target.voltage_mv)

    steps = {target: target.active for target in model_mv if _is_step(target)}
    # A step of 0 pA has the times of the others in its family.
    times = {family(target): step for target, step in steps.items()}
    steps |= {t: times[family(t)] for t in model_mv if not t.active and family(t) in times}
    return {
        t: np.transpose([measure(t, step, t.voltage_mv), measure(t, step, model_mv[t])])
        for t, step in steps.items()
    }


def _feature_table(
    targets: Sequence[IClampTarget], model_mv: Mapping[IClampTarget, np.ndarray]
) -> list[list[str]]:
    """Return each feature's medians over the sweeps in which cell and model both have it."""
    stimulated = [target for target in targets if target.active]
    chosen = stimulated[:: -(-len(stimulated) // _MOST_FEATURE_SWEEPS) or 1]
    found = np.array([[_features(t, t.voltage_mv), _features(t, model_mv[t])] for t in chosen])
    table = [["eFEL feature", "Units", "Cell", "Model", "Median difference", "Sweeps"]]
    for column, (name, units) in enumerate(_FEATURES.items()):
        pairs = found.reshape(-1, 2, len(_FEATURES))[..., column]
        if len(pairs := pairs[np.isfinite(pairs).all(axis=1)]):
            numbers = *np.median(pairs, axis=0), np.median(np.abs(np.diff(pairs)))
            table.append([name, units, *(f"{n:.3g}" for n in numbers), str(len(pairs))])
    return table


def _features(target: IClampTarget, voltage_mv: np.ndarray) -> list[float]:
    time_ms = target.dt_ms * np.arange(len(voltage_mv))
    stimulus_ms = time_ms[target.active.start], time_ms[target.active.stop - 1]
    names = [name for name in _FEATURES if name != "sag_amplitude" or target.amplitude < 0]
    step_ms = min(target.dt_ms, 0.1)  # eFEL's own, unless the sweep is finer
    found = efel_means(time_ms, voltage_mv, stimulus_ms, names, target.threshold_mv, step_ms)
    return [found.get(name, np.nan) for name in _FEATURES]
