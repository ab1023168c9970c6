"""The report on a fit of a user's own model."""

from matplotlib.figure import Figure

from factory.fitting.report import has_ranges, limits_text, parameter_sections, verdict_text
from factory.fitting.search.space import Space
from factory.fitting.stored import Fit, SignalScores
from factory.fitting.tasks.signals.objective import SignalMisfit, Signals
from factory.signals.spectra import welch
from factory.support.figures import GREY, MOST_PANELS, ORANGE, label, panels
from factory.support.html import Section


def channel_table(fit: Fit[SignalScores]) -> list[list[str]]:
    rows = [
        [c["signal"], c["channel"], f"{c['rms']:.3g}", f"{c['noise']:.3g}", c["units"], c["grade"]]
        for c in fit.scores["channels"]
    ]
    return [["Signal", "Channel", "Error (RMS)", "Noise (RMS)", "Units", "Grade"], *rows]


def caveats(fit: Fit) -> str:
    text = "Nothing was held out, so the errors are those on the fitted recording."
    if not has_ranges(fit):
        text += " It has no more values than there are parameters, so these have no ranges."
    elif fit.verdict["grade"] == "bad":
        text += " A bad fit determines no parameter, so the ranges span the priors."
    return text + limits_text(fit)


def sections(fit: Fit, space: Space, misfit: SignalMisfit, simulated: Signals) -> list[Section]:
    text = "Each range should hold the true value nine times in ten, if the model is right."
    return [
        Section("Verdict", f"{verdict_text(fit)} {caveats(fit)}", table=channel_table(fit)),
        *parameter_sections(fit, space, text),
        Section(
            "The recording and the model",
            "Each recorded channel in grey, under one run of the best model in orange. Ongoing "
            "activity is fitted by its mean and its power spectrum, and so is shown as a spectrum.",
            _plot_channels(misfit, simulated),
        ),
    ]


def _plot_channels(misfit: SignalMisfit, simulated: Signals) -> Figure:
    terms = misfit.terms[:MOST_PANELS]
    figure, axes = panels(len(terms), 1, (10, 3))
    sides = ("recording", misfit.recorded, GREY), ("model", simulated, ORANGE)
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
