"""The pictures of a fit. The cell is always grey or black, and the model orange."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from factory.fitting.curves import StepResponse
from factory.fitting.outcome import Outcome
from factory.fitting.targets import Target, spike_times_ms
from factory.reports.figures import BLUE, GREY, ORANGE, label, panels

_CELL = "#222222"
_SPIKE_WINDOW_MS, _LONGEST_FLUCTUATING_MS = (-3.0, 12.0), 1000.0


def plot_overlays(targets: Sequence[Target], model_mv: Mapping[Target, np.ndarray]) -> Figure:
    figure, all_axes = panels(len(targets), 2, (6, 2.1))
    for axes, target in zip(all_axes, targets, strict=True):
        time_ms = target.dt_ms * np.arange(len(target.voltage_mv))
        shown = time_ms <= (_LONGEST_FLUCTUATING_MS if target.fluctuates else np.inf)
        axes.plot(time_ms[shown], target.voltage_mv[shown], color=_CELL, lw=0.7, label="cell")
        axes.plot(time_ms[shown], model_mv[target][shown], color=ORANGE, lw=0.7, label="model")
        if not len(target.spikes_ms):  # the pipette's ringing would set the scale
            seen_mv = np.array([target.voltage_mv, model_mv[target]])[:, ~target.ringing]
            margin_mv = 0.1 * np.ptp(seen_mv) + 0.01
            axes.set_ylim(seen_mv.min() - margin_mv, seen_mv.max() + margin_mv)
        title = f"{label(target.sweep.name)}: {1000 * target.amplitude_na:+.0f} pA"
        axes.set_title(title, fontsize=9, loc="left")
        axes.set_ylabel("mV", fontsize=8)
    for axes in all_axes[-2:]:
        axes.set_xlabel("ms", fontsize=8)
    all_axes[0].legend(frameon=False, fontsize=8, loc="upper left")
    return figure


def plot_spikes(target: Target, model_mv: np.ndarray) -> Figure:
    """The first and the last spike of a sweep."""
    figure, all_axes = panels(2, 2, (4, 2.8))
    for axes, title, which in zip(all_axes, ("First spike", "Last spike"), (0, -1), strict=True):
        for voltage_mv, color in ((target.voltage_mv, _CELL), (model_mv, ORANGE)):
            if len(spikes_ms := spike_times_ms(voltage_mv, target.dt_ms, target.threshold_mv)):
                lag_ms = target.dt_ms * np.arange(len(voltage_mv)) - spikes_ms[which]
                near = (lag_ms >= _SPIKE_WINDOW_MS[0]) & (lag_ms <= _SPIKE_WINDOW_MS[1])
                axes.plot(lag_ms[near], voltage_mv[near], color=color, lw=1)
        axes.set(title=title, xlabel="ms from the crossing", ylabel="mV")
    return figure


def plot_curves(steps: Sequence[StepResponse], fitted: Sequence[Target]) -> Figure:
    figure, (rate_axes, voltage_axes) = panels(2, 2, (5, 3.4))
    currents_pa = np.array([1000 * (s.target.holding_na + s.target.amplitude_na) for s in steps])
    rates_hz, steady_mv = np.array([[s.rates_hz, s.steady_mv] for s in steps]).transpose(1, 2, 0)
    was_fitted = np.array([step.target in fitted for step in steps])
    everywhere, silent = np.ones(len(steps), bool), ~rates_hz.any(axis=0)
    for axes, (cell, model), kept in (
        (rate_axes, rates_hz, everywhere),
        (voltage_axes, steady_mv, silent),
    ):
        for chosen, face, name in (
            (was_fitted, _CELL, "fitted"),
            (~was_fitted, "none", "not fitted"),
        ):
            axes.scatter(
                currents_pa[kept & chosen], cell[kept & chosen], 22, facecolors=face,
                edgecolors=_CELL, linewidths=0.7, label=f"cell, {name}",
            )  # fmt: skip
        axes.plot(currents_pa[kept], model[kept], ".", color=ORANGE, label="model")
        axes.set_xlabel("Current, with the holding current (pA)")
    rate_axes.set(title="f-I", ylabel="Mean rate (Hz)")
    voltage_axes.set(title="I-V, without spikes", ylabel="Voltage at the step's end (mV)")
    rate_axes.legend(frameon=False, fontsize=8)
    return figure


def plot_shares(currents: Mapping[str, Mapping[str, float]]) -> Figure:
    inward, outward = currents["inward"], currents["outward"]
    names = sorted(inward, key=lambda name: outward[name] - inward[name])
    figure, (axes,) = panels(1, 1, (7, 1 + 0.24 * len(names)))
    axes.barh(names, [-100 * inward[name] for name in names], color=ORANGE, label="inward")
    axes.barh(names, [100 * outward[name] for name in names], color=BLUE, label="outward")
    axes.xaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    axes.set_xlabel("Share of the charge (%)")
    axes.legend(frameon=False, fontsize=8)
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
