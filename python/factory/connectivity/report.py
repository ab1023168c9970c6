"""The table and the report of `factory connections`."""

from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from factory.connectivity.curves import Curve
from factory.connectivity.detect import Connections
from factory.connectivity.plots import COLOURS
from factory.connectivity.scoring import Performance, score_connections
from factory.connectivity.triggered import Averager
from factory.support import outputs
from factory.support.figures import BLUE, GREY, ORANGE, label, panels
from factory.support.html import Section, write_report
from factory.tables.results import write_csv

_SHOWN_UNITS, _AVERAGED_UNITS, _LISTED_UNITS, _WINDOW_MS = 4, 200, 20, 100
_TITLE = "Synaptic inputs"

SCORES = outputs.table(
    "a table of scores by `factory connections`",
    "unit,score,call,spikes,strength,p_value,q_value(,true_weight_ns)?",
)
REPORT = outputs.report("a report by `factory connections`", _TITLE)


def score_table(found: Connections) -> list[list[str]]:
    """Return the table's header and rows, with the numbers rounded."""

    def cell(name: str, value: object) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        return f"{value + 0:.6g}" if name == "score" else "" if np.isnan(value) else f"{value:.4g}"

    columns = [[name, *(cell(name, x) for x in own)] for name, own in found.table().items()]
    return list(map(list, zip(*columns, strict=True)))


def write_scores(found: Connections, path: Path) -> None:
    header, *rows = score_table(found)
    write_csv(path, header, rows)


def describe(found: Connections) -> list[str]:
    counts = sorted(Counter(found.call.tolist()).items())
    calls = ", ".join(f"{n:,} {call or 'only ranked'}" for call, n in counts)
    lines = [f"Units: {len(found.units):,} ({calls})."]
    if found.truth is not None:
        figures = score_connections(found.score, found.truth).summary()
        known = (
            f"{name.replace('_', ' ')} {x:.3f}" for name, x in figures.items() if x is not None
        )
        lines.append(f"Against the true wiring: {', '.join(known)}.")
    return lines


def verdict(found: Connections) -> str:
    calls, units = Counter(found.call.tolist()), len(found.units)
    inputs = np.isin(found.call, ("excitatory", "inhibitory"))
    if calls[""]:
        text = f"The method '{found.method}' ranks the {units:,} units, but calls none an input."
    elif not inputs.any():
        text = (
            f"None of the {units:,} units is shown to drive this neuron. Weak inputs may still "
            "be among them, and a longer or cleaner recording would find more."
        )
    else:
        text = (
            f"{inputs.sum():,} of the {units:,} units are called inputs of this neuron: "
            f"{calls['excitatory']:,} excitatory and {calls['inhibitory']:,} inhibitory. The "
            f"estimated share of false calls among them is {found.q_value[inputs].max():.1%}."
        )
    if found.truth is not None and inputs.any():
        right = np.sum(inputs & (np.sign(found.score) == np.sign(found.truth)))
        text += (
            f" The true wiring is known: {right:,} of the calls are right, and there are "
            f"{np.count_nonzero(found.truth):,} inputs in all."
        )
    return text


def write_connection_report(found: Connections, path: Path, curves: list[Curve]) -> None:
    header, *rows = score_table(found)
    surest = [
        rows[unit] for unit in np.argsort(-np.abs(found.score), kind="stable")[:_LISTED_UNITS]
    ]
    coloured_by = "call" if found.truth is None else "true connection"
    sections = [
        Section("Verdict", " ".join([verdict(found), *found.notes])),
        Section(
            "The signal and the scores",
            "Left: the start of the neuron's signal. Right: the scores that the method "
            f"'{found.method}' gave the units, coloured by each unit's {coloured_by}. A score is "
            "positive for excitation and negative for inhibition, and its size is the confidence.",
            found.plot(),
        ),
    ]
    if found.truth is not None:
        text = (
            "Each curve follows the calls as the threshold on the scores is lowered. Left: the "
            "share of true inputs that are found (recall), against the share of unconnected units "
            "that are called. A hit needs the right sign, so chance is the dotted line, with an "
            "area under the curve (AUC) of 0.25. Right: the share of calls that are right "
            f"(precision), against recall. {describe(found)[-1]}"
        )
        figure = _plot_roc(score_connections(found.score, found.truth))
        sections.append(Section("Against the true wiring", text, figure))
    sections += [
        Section(
            "Spike-triggered averages",
            f"The mean signal in the {_WINDOW_MS} ms after a unit's spikes, for excitatory (left) "
            f"and inhibitory (right) inputs. Thin lines are the {_SHOWN_UNITS} surest units, and "
            f"the black line is the mean of up to {_AVERAGED_UNITS}. The signal is clipped at its "
            "99th percentile, so that the neuron's own spikes do not swamp the averages.",
            _plot_averages(found),
        ),
        Section(
            "The surest units",
            "The units with the largest scores of either sign. The strength is the peak effect of "
            "one spike, in the signal's units. The q-value is the lowest false-discovery rate at "
            "which the unit would be called an input.",
            table=[header, *surest],
        ),
    ]
    if curves:
        text = (
            "How well the true wiring is found as one condition changes. Each point is one new "
            "simulation of the dataset's recipe. AUC is the area under the curve of recall against "
            "false positives, and max F1 is the best harmonic mean of precision and recall; both "
            "are 1 for a perfect test. Methods that shuffle spikes are given only the 100 fastest "
            "trains of each class."
        )
        sections.append(Section("Other conditions", text, _plot_curves(curves)))
    write_report(path, _TITLE, sections)


def _plot_averages(found: Connections) -> Figure:
    figure, axes = panels(2, 2, (6, 3.2))
    signal, trains = found.case.signal, found.case.trains
    window = max(3, round(_WINDOW_MS / trains.dt_ms))
    averager = Averager(np.minimum(signal, np.percentile(signal, 99)), window)
    time_ms = np.arange(window) * trains.dt_ms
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
