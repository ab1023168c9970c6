"""The table and the report of `factory connections`."""

from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from factory.connectivity.curves import Curve
from factory.connectivity.detect import Connections
from factory.connectivity.plots import COLOURS, plot_overview
from factory.connectivity.scoring import Performance, score_connections
from factory.connectivity.triggered import Averager
from factory.reports.html import Section, write_report
from factory.support.figures import BLUE, GREY, ORANGE, label, panels
from factory.support.results import write_csv

_SHOWN_UNITS, _AVERAGED_UNITS, _LISTED_UNITS, _WINDOW_MS = 4, 200, 20, 100


def score_table(found: Connections) -> list[list[str]]:
    """With its header."""
    numbers = {"strength": found.strength, "p_value": found.p_value, "q_value": found.q_value}
    numbers |= {} if found.truth is None else {"true_weight_ns": found.truth}
    columns = {
        "unit": found.units,
        "score": [f"{score + 0:.6g}" for score in found.score],
        "call": found.call.tolist(),
        "spikes": list(map(str, found.case.trains.counts)),
    } | {name: ["" if np.isnan(x) else f"{x:.4g}" for x in own] for name, own in numbers.items()}
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def write_scores(found: Connections, path: Path) -> None:
    header, *rows = score_table(found)
    write_csv(path, header, rows)


def describe(found: Connections) -> list[str]:
    calls = ", ".join(
        f"{n:,} {call or 'only ranked'}" for call, n in sorted(Counter(found.call.tolist()).items())
    )
    lines = [f"Units: {len(found.units):,} ({calls})."]
    if found.truth is not None:
        figures = score_connections(found.score, found.truth).summary()
        known = (
            f"{name.replace('_', ' ')} {x:.3f}" for name, x in figures.items() if x is not None
        )
        lines.append(f"Against the true wiring: {', '.join(known)}.")
    return lines


def write_connection_report(found: Connections, path: Path, curves: list[Curve]) -> None:
    header, *rows = score_table(found)
    surest = [
        rows[unit] for unit in np.argsort(-np.abs(found.score), kind="stable")[:_LISTED_UNITS]
    ]
    sections = [
        Section(
            "Summary",
            " ".join([f"Method: {found.method}.", *describe(found), *found.notes]),
            plot_overview(found),
        ),
        Section(
            "Spike-triggered averages",
            "The surest units of each sign, and the mean over more. The signal is clipped at its "
            "99th percentile, against the neuron's own spikes.",
            _plot_averages(found),
        ),
        Section(
            "The surest units", "The strength is in the signal's units.", table=[header, *surest]
        ),
    ]
    if found.truth is not None:
        text = "A hit needs the right sign, so chance is the dotted line, with an area of 0.25."
        sections.insert(
            1,
            Section(
                "Against the true wiring",
                text,
                _plot_roc(score_connections(found.score, found.truth)),
            ),
        )
    if curves:
        text = (
            "Each point is one new simulation of the dataset's recipe. The shuffle tests take "
            "the 100 fastest trains of each class."
        )
        sections.append(Section("Other conditions", text, _plot_curves(curves)))
    write_report(path, "Synaptic inputs", sections)


def _plot_averages(found: Connections) -> Figure:
    figure, axes = panels(2, 2, (6, 3.2))
    signal, trains = found.case.signal, found.case.trains
    window = max(3, round(_WINDOW_MS / trains.dt_ms))
    averager, time_ms = (
        Averager(np.minimum(signal, np.percentile(signal, 99)), window),
        np.arange(window) * trains.dt_ms,
    )
    for panel, sign, name in zip(axes, (1, -1), COLOURS, strict=False):
        panel.set(xlabel="time from the spike (ms)", ylabel="signal, from its mean", title=name)
        order = np.argsort(-sign * found.score, kind="stable")[:_AVERAGED_UNITS]
        order = order[(sign * found.score[order] > 0) & (found.call[order] != "unconnected")]
        if not len(order):
            continue
        averages = averager.averages(trains.only(order))
        for unit, average in zip(order[:_SHOWN_UNITS], averages, strict=False):
            panel.plot(
                time_ms, average, linewidth=0.5, alpha=0.6, label=label(f"unit {found.units[unit]}")
            )
        panel.plot(time_ms, averages.mean(axis=0), "black", label=f"mean of {len(order)}")
        panel.legend(fontsize=8, frameon=False)
    return figure


def _plot_roc(found: Performance) -> Figure:
    figure, (roc, precision) = panels(2, 2, (4.5, 4))
    for name, recall, colour in (
        ("all inputs", found.recall, "black"),
        ("excitatory", found.excitatory_recall, BLUE),
        ("inhibitory", found.inhibitory_recall, ORANGE),
    ):
        roc.plot(found.false_positive_rate, recall, color=colour, label=name)
    roc.plot([0, 1], [0, 0.5], ":", color=GREY)
    roc.set(xlabel="false-positive rate", ylabel="recall")
    roc.legend(fontsize=8, frameon=False)
    precision.plot(found.recall, found.precision, "black")
    precision.set(xlabel="recall", ylabel="precision", xlim=(0, 1.02), ylim=(0, 1.02))
    return figure


def _plot_curves(curves: list[Curve]) -> Figure:
    figure, axes = panels(len(curves), 4, (3.2, 3.2))
    for panel, curve in zip(axes, curves, strict=True):
        for key, name, colour in (("auc", "AUC", BLUE), ("max_f1", "max F1", ORANGE)):
            panel.plot(
                curve.values, [own[key] for own in curve.figures], "o-", color=colour, label=name
            )
        panel.set(xscale="log", xlabel=curve.quantity, ylim=(0, 1.03), title=curve.method)
        panel.minorticks_off()
        panel.set_xticks(curve.values, [f"{value:.4g}" for value in curve.values])
    axes[0].legend(fontsize=8, frameon=False)
    return figure
