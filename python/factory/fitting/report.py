"""A fit's `report.html`, and the words and tables that the terminal shares with it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from factory.fitting.folder import REPORT_FILE
from factory.fitting.stored import Fit, status_of
from factory.fitting.tasks.cell import plots as fit_plots
from factory.fitting.tasks.cell.export import describe_export
from factory.fitting.tasks.cell.task import Outcome
from factory.fitting.tasks.current_clamp import curves
from factory.fitting.tasks.current_clamp.targets import AnyTarget
from factory.fitting.tasks.voltage_clamp.scores import EARLY_MS, step_currents
from factory.support.html import Section, write_report

_MOST_OVERLAYS = 8
_MEASURES = {
    "spike_count_error": ("Spike count", "{:.0%}"),
    "voltage_mv": ("Voltage (mV RMS)", "{:.3g}"),
    "spike_shape_mv": ("Spike shape (mV RMS)", "{:.2g}"),
    "coincidence": ("Coincidence factor", "{:.2f}"),
    "current_na": ("Current (nA RMS)", "{:.3g}"),
    "early_current_na": (f"In each step's first {EARLY_MS:g} ms", "{:.3g}"),
    "noise_na": ("Noise", "{:.3g}"),
}


def verdict_text(fit: Fit) -> str:
    return " ".join([fit.verdict["text"], *fit.verdict["reasons"]])


def score_table(fit: Fit) -> list[list[str]]:
    """With its header."""
    groups = {"Held out": fit.scores["held_out"]}
    if 1 < len(by_protocol := fit.scores["held_out_by_protocol"]) <= 12:
        groups |= {f"… {protocol}": scores for protocol, scores in by_protocol.items()}
    groups |= {"Between the cell's repeats": fit.scores["between_repeats"]}
    groups |= {"Fitted": fit.scores["fitted"]}
    return _measures_table("Sweeps", {k: v for k, v in groups.items() if v and v["sweeps"]})


def ranges_text(fit: Fit) -> str:
    def named(key: str) -> list[str]:
        return [name for name, parameter in fit.parameters.items() if parameter[key]]

    free = len(fit.parameters) - len(named("fixed"))
    if any(parameter["low"] is None for parameter in fit.parameters.values()):
        text = "The search was too short for an ensemble, so the parameters have no ranges."
    elif fit.verdict["grade"] == "bad" and len(named("undetermined")) == free:
        text = f"A bad fit determines none of the {free} free parameters: ranges span the priors."
    else:
        text = (
            f"{len(fit.ensemble['losses'])} models fit about equally well. They leave "
            f"{len(named('undetermined'))} of the {free} free parameters undetermined"
        )
        text += f": {', '.join(named('undetermined'))}." if named("undetermined") else "."
    if fixed := len(named("fixed")):
        text += f" The recipe holds {fixed} more fixed."
    if limited := named("at_limit"):
        text += f" At an end of the prior, which may be too narrow: {', '.join(limited)}."
    return text


def write_fit_report(fit: Fit, outcome: Outcome) -> None:
    title = f"Fit of {fit.recording['name'] or fit.folder.resolve().name}"
    write_report(fit.folder / REPORT_FILE, title, _sections(fit, outcome))


def _overlays(outcome: Outcome, plot: Callable[..., Figure]) -> list[Section]:
    selection = outcome.plan.selection
    return [
        Section(heading, text, plot(_varied(targets), outcome.responses))
        for heading, text, targets in (
            ("Held-out sweeps", "The search never saw these.", selection.held_out),
            ("Fitted sweeps", "The search made the model follow these.", selection.fitted),
            (
                "Sweeps set aside",
                "Unused, since repeats disagree.",
                selection.set_aside,
            ),
        )
        if targets
    ]


def _of_voltage_clamp(outcome: Outcome) -> list[Section]:
    sections = _overlays(outcome, fit_plots.plot_clamp_overlays)
    if steps := step_currents(outcome.responses):
        text = (
            "Of each protocol's test step. The most inward current is taken from 1 ms on, so after "
            "a step down it may be what is left of the capacitive transient. No leak is subtracted."
        )
        plot = fit_plots.plot_clamp_curves(steps, outcome.plan.selection.fitted)
        sections.append(Section("I-V curves", text, plot))
    return sections


def _of_current_clamp(outcome: Outcome) -> list[Section]:
    selection, model_mv = outcome.plan.selection, outcome.responses
    sections = _overlays(outcome, fit_plots.plot_overlays)
    if spiking := [target for target in outcome.plan.targets if len(target.spikes_ms)]:
        finest = min(spiking, key=lambda target: (target.dt_ms, -len(target.spikes_ms)))
        text = f"Of {finest.sweep.name}, which is among the most finely sampled."
        sections.append(Section("Spikes", text, fit_plots.plot_spikes(finest, model_mv[finest])))
    if steps := curves.step_responses(model_mv):
        plot = fit_plots.plot_curves(steps, selection.fitted)
        sections.append(Section("f-I and I-V curves", "Every step of 100 ms or more.", plot))
    return [*sections, _features(outcome)]


def _sections(fit: Fit, outcome: Outcome) -> list[Section]:
    is_clamped = outcome.plan.recipe.voltage_clamp
    repeats = "" if fit.scores["between_repeats"] else " No stimulus was repeated to compare with."
    sections = [Section("Verdict", verdict_text(fit) + repeats, table=score_table(fit))]
    sections += (_of_voltage_clamp if is_clamped else _of_current_clamp)(outcome)
    text = f"The charge through the whole membrane during {fit.currents['sweep']}."
    if hidden := fit.currents["not_measured"]:
        text += f" Left out, since their currents are not RANGE variables: {', '.join(hidden)}."
    figure = fit_plots.plot_shares(fit.currents) if fit.currents["inward"] else None
    sections.append(Section("Each channel's share", text, figure))
    text = (
        ranges_text(fit) + " The ranges hold within this model: another may explain the cell too."
    )
    if area_um2 := fit.cell["area_um2"]:
        text += f" Densities refer to a nominal area of {area_um2:,.0f} µm²."
    figure = None if outcome.ensemble.range is None else fit_plots.plot_ensemble(outcome)
    sections.append(Section("Parameters", text, figure, parameter_table(fit)))
    sections.append(Section("The exported model", describe_export(fit.export)))
    recording = fit.recording
    text = f"{recording['junction_potential_mv']:g} mV of junction potential was subtracted. "
    if not is_clamped:
        text += f"A spike is an upward crossing of {recording['spike_threshold_mv']:g} mV. "
    text += (
        f"The search tried {fit.search['evaluations']:,} candidates. {' '.join(recording['notes'])}"
    )
    table = (_clamp_sweep_table if is_clamped else _sweep_table)(fit)
    return [*sections, Section("All sweeps", text, table=table)]


def _varied(targets: Sequence[AnyTarget]) -> list[AnyTarget]:
    """From each protocol in turn: its strongest sweep, its weakest, and then those between."""
    queues = []
    for protocol in dict.fromkeys(target.sweep.protocol for target in targets):
        own = sorted(
            (t for t in targets if t.sweep.protocol == protocol), key=lambda t: t.amplitude
        )
        places = np.rint((len(own) - 1) * np.array([1, 0, 0.5, 0.25, 0.75, 0.12, 0.62, 0.37]))
        queues.append([own[place] for place in dict.fromkeys(places.astype(int).tolist())])
    turns = [queue[turn] for turn in range(_MOST_OVERLAYS) for queue in queues if turn < len(queue)]
    return [target for target in targets if target in turns[:_MOST_OVERLAYS]]


def _features(outcome: Outcome) -> Section:
    selection = outcome.plan.selection
    found = curves.compare_features(selection.held_out or selection.fitted, outcome.responses)
    table = [["eFEL feature", "Units", "Cell", "Model", "Median difference", "Sweeps"]]
    for name, pairs in found.items():
        numbers = *np.median(pairs, axis=0), np.median(np.abs(np.diff(pairs)))
        table.append([name, curves.FEATURES[name], *(f"{n:.3g}" for n in numbers), str(len(pairs))])
    group = "held-out" if selection.held_out else "fitted"
    return Section(
        "Features", f"Medians over the {group} sweeps in which both have it.", table=table
    )


def _shown(value: Any, form: str) -> str:
    return "" if value is None else form.format(value)


def _measures_table(heading: str, groups: dict[str, dict[str, Any]]) -> list[list[str]]:
    keys = [
        key for key in _MEASURES if any(scores.get(key) is not None for scores in groups.values())
    ]
    rows = [
        [name, str(scores["sweeps"]), *(_shown(scores[key], _MEASURES[key][1]) for key in keys)]
        for name, scores in groups.items()
    ]
    return [["Errors", heading, *(_MEASURES[key][0] for key in keys)], *rows]


def parameter_table(fit: Fit) -> list[list[str]]:
    """Return a header and a row for each parameter. Fixed ones come last, and have no range."""
    rows = [
        [
            name,
            each["units"],
            f"{each['value']:.4g}",
            *("" if each["fixed"] else _shown(each[end], "{:.4g}") for end in ("low", "high")),
            status_of(each),
        ]
        for name, each in sorted(fit.parameters.items(), key=lambda item: item[1]["fixed"])
    ]
    return [["Parameter", "Units", "Best", "90 % range: from", "to", "Status"], *rows]


def _clamp_sweep_table(fit: Fit) -> list[list[str]]:
    columns = {
        "holding_mv": "Holding (mV)",
        "step_mv": "Step (mV)",
        "response_na": "Response (nA RMS)",
        "current_na": "Error",
        "early_current_na": "Early error",
        "noise_na": "Noise",
    }
    rows = [
        [sweep["name"], sweep["role"], *(_shown(sweep[key], "{:.3g}") for key in columns)]
        for sweep in fit.sweeps
    ]
    return [["Sweep", "Role", *columns.values()], *rows]


def _sweep_table(fit: Fit) -> list[list[str]]:
    rows = [
        [
            sweep["name"],
            sweep["role"],
            f"{1000 * sweep['amplitude_na']:.0f}",
            str(sweep["cell_spikes"]),
            str(sweep["model_spikes"]),
            *(_shown(sweep[key], "{:.3g}") for key in ("voltage_mv", "spike_shape_mv")),
        ]
        for sweep in fit.sweeps
    ]
    header = [
        "Sweep",
        "Role",
        "Current (pA)",
        "Cell's spikes",
        "Model's",
        "Voltage (mV)",
        "Shape (mV)",
    ]
    return [header, *rows]
