"""The report on a fit of a user's own model."""

from matplotlib.figure import Figure

from factory.fitting.folder import REPORT_FILE
from factory.fitting.report import parameter_table, verdict_text
from factory.fitting.stored import Fit
from factory.fitting.tasks.signals.task import Outcome
from factory.signals.spectra import welch
from factory.support.figures import GREY, MOST_PANELS, ORANGE, label, panels
from factory.support.html import Section, write_report


def channel_table(fit: Fit) -> list[list[str]]:
    """With its header."""
    rows = [
        [c["signal"], c["channel"], f"{c['rms']:.3g}", f"{c['noise']:.3g}", c["units"], c["grade"]]
        for c in fit.scores["channels"]
    ]
    return [["Signal", "Channel", "Error (RMS)", "Noise (RMS)", "Units", "Grade"], *rows]


def limits_text(fit: Fit) -> str:
    text = "Nothing was held out, so the errors are those on the fitted recording."
    if any(parameter["low"] is None for parameter in fit.parameters.values()):
        text += " It has no more values than there are parameters, so these have no ranges."
    elif fit.verdict["grade"] == "bad":
        text += " A bad fit determines no parameter, so the ranges span the priors."
    if limited := [name for name, parameter in fit.parameters.items() if parameter["at_limit"]]:
        text += f" At an end of the prior, which may be too narrow: {', '.join(limited)}."
    return text


def write_user_fit_report(fit: Fit, outcome: Outcome) -> None:
    sections = [
        Section("Verdict", f"{verdict_text(fit)} {limits_text(fit)}", table=channel_table(fit)),
        Section(
            "Parameters",
            "The best value of each parameter, and the range that should hold the true one nine "
            "times in ten if the model is right. An undetermined parameter's range covers over "
            "half of its prior. A fixed one was given by the recipe, and not fitted.",
            table=parameter_table(fit),
        ),
        Section(
            "The recording and the model",
            "Each recorded channel in grey, under one run of the best model in orange. Ongoing "
            "activity is fitted by its mean and its power spectrum, and so is shown as a spectrum.",
            _plot_channels(outcome),
        ),
    ]
    title = f"Fit of {fit.cell['name']} to {fit.recording['name'] or 'a recording'}"
    write_report(fit.folder / REPORT_FILE, title, sections)


def _plot_channels(outcome: Outcome) -> Figure:
    terms = outcome.objective.terms[:MOST_PANELS]
    figure, axes = panels(len(terms), 1, (10, 3))
    sides = ("recording", outcome.objective.recorded, GREY), ("model", outcome.simulated, ORANGE)
    for panel, term in zip(axes, terms, strict=True):
        signal = term.signal
        name = f"{signal.name} {signal.channels[term.channel]}"
        for side, signals, colour in sides:
            traces = signals[signal.name][:, term.channel].astype(float)
            if term.by_spectrum:
                frequencies_hz, power = welch(traces, signal.dt_ms, term.segment)
                lines = panel.loglog(frequencies_hz[1:], power[:, 1:].T, color=colour)
                panel.set(xlabel="frequency (Hz)", ylabel=label(name, f"{signal.units}²/Hz"))
            else:
                lines = panel.plot(signal.time_ms, traces.T, color=colour, linewidth=1)
                panel.set(xlabel="time (ms)", ylabel=label(name, signal.units))
            lines[0].set_label(side)
    axes[0].legend(frameon=False)
    return figure
