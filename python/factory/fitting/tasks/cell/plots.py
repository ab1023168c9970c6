"""The pictures of a fit. The cell is always grey or black, and the model orange."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from factory.fitting.tasks.cell.task import Outcome
from factory.fitting.tasks.current_clamp.curves import StepResponse
from factory.fitting.tasks.current_clamp.targets import IClampTarget, SweepTarget, spike_times_ms
from factory.fitting.tasks.voltage_clamp.scores import EARLY_MS, StepCurrents, after_jumps
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget
from factory.support.figures import BLUE, GREY, MOST_PANELS, ORANGE, label, panels

_CELL = "#222222"
_TRANSIENT_MS = 1.0
_SPIKE_WINDOW_MS, _LONGEST_FLUCTUATING_MS = (-3.0, 12.0), 1000.0


def _add_legend(figure: Figure, axes: Axes) -> None:
    """Above the panels, where it covers nothing."""
    handles, names = axes.get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside upper right", ncols=len(names), frameon=False, fontsize=8
    )


def _overlay(
    axes: Axes, target: SweepTarget, model: np.ndarray, shown: slice, scaled: np.ndarray | None
) -> None:
    """If there are `scaled` samples, those alone set the vertical axis."""
    time_ms = target.dt_ms * np.arange(len(model))
    axes.plot(time_ms[shown], target.response[shown], color=_CELL, lw=0.7, label="cell")
    axes.plot(time_ms[shown], model[shown], color=ORANGE, lw=0.7, label="model")
    if scaled is not None and scaled.any():
        seen = np.array([target.response, model])[:, scaled]
        margin = 0.1 * np.ptp(seen) + 1e-3
        axes.set_ylim(seen.min() - margin, seen.max() + margin)
    title = "{}: {:+.0f} {}".format(label(target.sweep.name), *target.step)
    axes.set_title(title, fontsize=9, loc="left")


def _label_overlays(figure: Figure, all_axes: list[Axes], units: str) -> None:
    for axes in all_axes:
        axes.set_ylabel(units, fontsize=8)
    for axes in all_axes[-2:]:
        axes.set_xlabel("ms", fontsize=8)
    _add_legend(figure, all_axes[0])


def plot_overlays(
    targets: Sequence[IClampTarget], model_mv: Mapping[IClampTarget, np.ndarray]
) -> Figure:
    figure, all_axes = panels(len(targets), 2, (6, 2.1))
    for axes, target in zip(all_axes, targets, strict=True):
        stop = round(_LONGEST_FLUCTUATING_MS / target.dt_ms) if target.fluctuates else None
        # Without spikes, the pipette's ringing would set the scale.
        scaled = None if len(target.spikes_ms) else ~target.ringing
        _overlay(axes, target, model_mv[target], slice(stop), scaled)
    _label_overlays(figure, all_axes, "mV")
    return figure


def plot_clamp_overlays(
    targets: Sequence[VClampTarget], model_na: Mapping[VClampTarget, np.ndarray]
) -> Figure:
    """Each sweep with its capacitive peaks off the scale, and beside it its largest jump."""
    figure, all_axes = panels(2 * len(targets), 2, (6, 1.9))
    for whole, close, target in zip(all_axes[::2], all_axes[1::2], targets, strict=True):
        _overlay(whole, target, model_na[target], slice(None), ~after_jumps(target, _TRANSIENT_MS))
        sizes_mv = np.abs(target.command_mv[target.jumps] - target.command_mv[target.jumps - 1])
        jump = target.jumps[sizes_mv.round().argmax()] if len(sizes_mv) else target.active.start
        before, after = (round(ms / target.dt_ms) for ms in (1, EARLY_MS))
        _overlay(close, target, model_na[target], slice(max(0, jump - before), jump + after), None)
        close.set_title("", loc="left")
    _label_overlays(figure, all_axes, "nA")
    return figure


def plot_spikes(target: IClampTarget, model_mv: np.ndarray) -> Figure:
    """The first and the last spike of a sweep."""
    figure, all_axes = panels(2, 2, (4, 2.8))
    for axes, title, which in zip(all_axes, ("First spike", "Last spike"), (0, -1), strict=True):
        for voltage_mv, color, name in (
            (target.voltage_mv, _CELL, "cell"),
            (model_mv, ORANGE, "model"),
        ):
            if len(spikes_ms := spike_times_ms(voltage_mv, target.dt_ms, target.threshold_mv)):
                lag_ms = target.dt_ms * np.arange(len(voltage_mv)) - spikes_ms[which]
                near = (lag_ms >= _SPIKE_WINDOW_MS[0]) & (lag_ms <= _SPIKE_WINDOW_MS[1])
                axes.plot(lag_ms[near], voltage_mv[near], color=color, lw=1, label=name)
        axes.set(title=title, xlabel="ms from the crossing", ylabel="mV")
    _add_legend(figure, all_axes[0])
    return figure


def plot_curves(steps: Sequence[StepResponse], fitted: Sequence[IClampTarget]) -> Figure:
    figure, (rate_axes, voltage_axes) = panels(2, 2, (5, 3.4))
    currents_pa = np.array([1000 * (s.target.holding_na + s.target.amplitude_na) for s in steps])
    rates_hz, steady_mv = np.array([[s.rates_hz, s.steady_mv] for s in steps]).transpose(1, 2, 0)
    was_fitted = np.array([step.target in fitted for step in steps])
    everywhere, silent = np.ones(len(steps), bool), ~rates_hz.any(axis=0)
    for axes, (cell, model), kept in (
        (rate_axes, rates_hz, everywhere),
        (voltage_axes, steady_mv, silent),
    ):
        _draw_curve(axes, currents_pa[kept], cell[kept], model[kept], was_fitted[kept])
        axes.set_xlabel("Current, with the holding current (pA)")
    rate_axes.set(title="f-I", ylabel="Mean rate (Hz)")
    voltage_axes.set(title="I-V, without spikes", ylabel="Voltage at the step's end (mV)")
    _add_legend(figure, rate_axes)
    return figure


def plot_clamp_curves(steps: Sequence[StepCurrents], fitted: Sequence[VClampTarget]) -> Figure:
    """A row for each protocol."""
    protocols = list(dict.fromkeys(step.target.sweep.protocol for step in steps))[
        : MOST_PANELS // 2
    ]
    figure, all_axes = panels(2 * len(protocols), 2, (5, 3.4))
    for peak_axes, steady_axes, protocol in zip(
        all_axes[::2], all_axes[1::2], protocols, strict=True
    ):
        own = [step for step in steps if step.target.sweep.protocol == protocol]
        commands_mv = np.array([step.command_mv for step in own])
        was_fitted = np.array([step.target in fitted for step in own])
        peaks_na, steady_na = np.array([[s.peak_na, s.steady_na] for s in own]).transpose(1, 2, 0)
        for axes, (cell, model), name in (
            (peak_axes, peaks_na, "Most inward current (nA)"),
            (steady_axes, steady_na, "Current at the step's end (nA)"),
        ):
            _draw_curve(axes, commands_mv, cell, model, was_fitted)
            axes.set(xlabel="Command (mV)", ylabel=name)
        peak_axes.set_title(label(protocol), fontsize=9, loc="left")
    _add_legend(figure, all_axes[0])
    return figure


def _draw_curve(
    axes: Axes, steps: np.ndarray, cell: np.ndarray, model: np.ndarray, was_fitted: np.ndarray
) -> None:
    for chosen, face, name in ((was_fitted, _CELL, "fitted"), (~was_fitted, "none", "not fitted")):
        axes.scatter(
            steps[chosen], cell[chosen], 22, facecolors=face, edgecolors=_CELL, linewidths=0.7,
            label=f"cell, {name}",
        )  # fmt: skip
    axes.plot(steps, model, ".", color=ORANGE, label="model")


def plot_shares(currents: Mapping[str, Mapping[str, float]]) -> Figure:
    inward, outward = currents["inward"], currents["outward"]
    names = sorted(inward, key=lambda name: outward[name] - inward[name])
    figure, (axes,) = panels(1, 1, (7, 1.2 + 0.24 * len(names)))
    axes.barh(names, [-100 * inward[name] for name in names], color=ORANGE, label="inward")
    axes.barh(names, [100 * outward[name] for name in names], color=BLUE, label="outward")
    axes.xaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    axes.set_xlabel("Share of the charge (%)")
    _add_legend(figure, axes)
    return figure


def plot_ensemble(outcome: Outcome) -> Figure:
    space, ensemble = outcome.space, outcome.ensemble
    assert ensemble.range is not None
    names = [label(space.priors[column].name) for column in space.free]
    figure, (axes,) = panels(1, 1, (7, 1 + 0.17 * len(names)))
    rows, places = np.arange(len(names)), ndtr(ensemble.points)
    low, high = ndtr(ensemble.range)
    colors = [GREY if undetermined else BLUE for undetermined in ensemble.undetermined]
    axes.hlines(rows, low, high, colors, lw=5, alpha=0.35)
    axes.plot(places[1:].T, rows, ".", color=_CELL, ms=1.5)
    axes.plot(places[0], rows, "o", color=ORANGE, ms=4)
    axes.set_yticks(rows, names)
    axes.set(xlim=(0, 1), ylim=(len(names) - 0.3, -0.7), xlabel="Place within the prior")
    return figure
