"""The report on a cell's fit, and the words and tables that the terminal shares with it."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from factory.fitting.report import (
    has_ranges,
    limits_text,
    marked,
    parameter_sections,
    shown,
    verdict_text,
)
from factory.fitting.stored import CellScores, Fit, status_of
from factory.fitting.tasks.cell.export import describe_export
from factory.fitting.tasks.cell.plots import plot_shares
from factory.fitting.tasks.cell.scores import EARLY_MS
from factory.fitting.tasks.cell.targets import AnyTarget
from factory.fitting.tasks.cell.task import CellTask
from factory.support.html import Section

_MOST_OVERLAYS = 8
_MEASURES = {
    "spike_count_error": ("Spike count", ".0%"),
    "voltage_mv": ("Voltage (mV RMS)", ".3g"),
    "spike_shape_mv": ("Spike shape (mV RMS)", ".2g"),
    "coincidence": ("Coincidence factor", ".2f"),
    "current_na": ("Current (nA RMS)", ".3g"),
    "early_current_na": (f"In each step's first {EARLY_MS:g} ms", ".3g"),
    "noise_na": ("Noise", ".3g"),
}


def score_table(fit: Fit[CellScores]) -> list[list[str]]:
    by_protocol = fit.scores["held_out_by_protocol"]
    named = {
        "Held out": fit.scores["held_out"],
        **{f"… {name}": own for name, own in by_protocol.items() if 1 < len(by_protocol) <= 12},
        "Between the cell's repeats": fit.scores["between_repeats"],
        "Fitted": fit.scores["fitted"],
    }
    groups = {name: own for name, own in named.items() if own and own["sweeps"]}
    keys = [key for key in _MEASURES if any(own.get(key) is not None for own in groups.values())]
    rows = [
        [name, str(own["sweeps"]), *(shown(own[key], _MEASURES[key][1]) for key in keys)]
        for name, own in groups.items()
    ]
    return [["Errors", "Sweeps", *(_MEASURES[key][0] for key in keys)], *rows]


def ranges_text(fit: Fit) -> str:
    fixed, undetermined = len(marked(fit, "fixed")), len(marked(fit, "undetermined"))
    free = len(fit.parameters) - fixed
    if not has_ranges(fit):
        text = "The search was too short for an ensemble, so the parameters have no ranges."
    elif fit.verdict["grade"] == "bad" and undetermined == free:
        text = f"A bad fit determines none of the {free} free parameters: ranges span the priors."
    else:
        known = ", ".join(n for n, own in fit.parameters.items() if status_of(own) == "determined")
        text = f"{len(fit.ensemble['losses'])} models fit about equally well. They "
        text += f"determine {known}, and " if known else ""
        text += f"leave {undetermined} of the {free} free parameters undetermined."
    return text + (f" The recipe holds {fixed} more fixed." if fixed else "") + limits_text(fit)


def cell_sections(
    task: CellTask,
    fit: Fit[CellScores],
    plot_overlays: Callable[..., Figure],
    own: list[Section],
    columns: dict[str, str],
) -> list[Section]:
    """Return the whole report, given one clamp's `own` sections and its sweeps' `columns`."""
    selection, recording = task.selection, fit.recording
    repeats = "" if fit.scores["between_repeats"] else " No stimulus was repeated to compare with."
    text = (
        f"{ranges_text(fit)} The ranges hold within this model: another may explain the cell too."
    )
    if area_um2 := fit.cell["area_um2"]:
        text += f" Densities refer to a nominal area of {area_um2:,.0f} µm²."
    sections = [Section("Verdict", verdict_text(fit) + repeats, table=score_table(fit))]
    sections += parameter_sections(fit, task.space, text)
    for heading, text, targets in (
        ("Held-out sweeps", "The search never saw these.", selection.held_out),
        ("Fitted sweeps", "The search made the model follow these.", selection.fitted),
        ("Sweeps set aside", "Unused, since repeats disagree.", selection.set_aside),
    ):
        if targets:
            sections.append(Section(heading, text, plot_overlays(_varied(targets), task.responses)))
    text = f"The charge through the whole membrane during {fit.currents['sweep']}."
    if hidden := fit.currents["not_measured"]:
        text += f" Left out, since their currents are not RANGE variables: {', '.join(hidden)}."
    figure = plot_shares(fit.currents) if fit.currents["inward"] else None
    sections += [*own, Section("Each channel's share", text, figure)]
    sections.append(Section("The exported model", describe_export(fit.export)))
    text = f"{recording['junction_potential_mv']:g} mV of junction potential was subtracted. "
    if task.spike_threshold_mv is not None:
        text += f"A spike is an upward crossing of {task.spike_threshold_mv:g} mV. "
    text += f"The search tried {fit.search['evaluations']:,} candidates. "
    table = [["Sweep", "Role", "Step", *columns.values()]] + [
        [row["name"], row["role"], "{:.0f} {}".format(*t.step), *(shown(row[k]) for k in columns)]
        for t, row in zip(task.targets, fit.sweeps, strict=True)
    ]
    return [*sections, Section("All sweeps", text + " ".join(recording["notes"]), table=table)]


def _varied(targets: Sequence[AnyTarget]) -> list[AnyTarget]:
    """Take from each protocol in turn its strongest sweep, its weakest, and then those between."""
    queues = []
    for protocol in dict.fromkeys(target.sweep.protocol for target in targets):
        own = [target for target in targets if target.sweep.protocol == protocol]
        own.sort(key=lambda target: target.amplitude)
        places = np.rint((len(own) - 1) * np.array([1, 0, 0.5, 0.25, 0.75, 0.12, 0.62, 0.37]))
        queues.append([own[place] for place in dict.fromkeys(places.astype(int).tolist())])
    turns = [queue[turn] for turn in range(_MOST_OVERLAYS) for queue in queues if turn < len(queue)]
    return [target for target in targets if target in turns[:_MOST_OVERLAYS]]
