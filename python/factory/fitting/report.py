"""What the reports of all kinds of fit share with each other, and with the terminal."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from factory.fitting.search.space import Space
from factory.fitting.stored import Fit, status_of
from factory.support.figures import BLUE, GREY, ORANGE, label, panels
from factory.support.html import Section


def verdict_text(fit: Fit) -> str:
    return " ".join([fit.verdict["text"], *fit.verdict["reasons"]])


def marked(fit: Fit, mark: str) -> list[str]:
    return [name for name, parameter in fit.parameters.items() if parameter[mark]]


def has_ranges(fit: Fit) -> bool:
    return all(parameter["low"] is not None for parameter in fit.parameters.values())


def limits_text(fit: Fit) -> str:
    names = ", ".join(marked(fit, "at_limit"))
    return f" At an end of the prior, which may be too narrow: {names}." if names else ""


def shown(value: float | None, form: str = ".3g") -> str:
    return "" if value is None else format(value, "d" if isinstance(value, int) else form)


def parameter_table(fit: Fit, names: Iterable[str] = ()) -> list[list[str]]:
    """Return a header and a row for these parameters, or for all. Fixed ones come last."""
    table = [["Parameter", "Units", "Best", "90 % range: from", "to", "Status"]]
    for name in sorted(names or fit.parameters, key=lambda name: fit.parameters[name]["fixed"]):
        own = fit.parameters[name]
        ends = ["" if own["fixed"] else shown(own[end], ".4g") for end in ("low", "high")]
        table.append([name, own["units"], f"{own['value']:.4g}", *ends, status_of(own)])
    return table


def parameter_sections(fit: Fit, space: Space, text: str) -> list[Section]:
    """Return what was learnt of the parameters, under this text, and then the other parameters."""
    others = marked(fit, "undetermined") + marked(fit, "fixed")
    learnt = [name for name in fit.parameters if name not in others]
    table = parameter_table(fit, learnt) if learnt else None
    first = Section("Parameters", text, _plot_ranges(fit, space, learnt), table)
    rest = Section(
        f"Undetermined or fixed parameters ({len(others)})",
        "An undetermined parameter's range covers over half of its prior. A fixed one was given "
        "by the recipe, and not fitted.",
        _plot_ranges(fit, space, others),
        parameter_table(fit, others),
        is_folded=True,
    )
    return [first, rest] if others else [first]


def _plot_ranges(fit: Fit, space: Space, names: list[str]) -> Figure | None:
    columns = [column for column in space.free if space.priors[column].name in names]
    if not (columns and has_ranges(fit)):
        return None
    figure, (axes,) = panels(1, 1, (7, 1 + 0.17 * len(columns)))
    members = np.transpose(fit.ensemble["values"])
    for row, column in enumerate(columns):
        prior = space.priors[column]
        own, places = fit.parameters[prior.name], prior.to_unit(members[column])
        low, high = prior.to_unit(np.array([own["low"], own["high"]]))
        axes.hlines(row, low, high, GREY if own["undetermined"] else BLUE, lw=5, alpha=0.35)
        axes.plot(places, np.full(len(places), row), ".", color="black", ms=1.5)
        axes.plot(places[0], row, "o", color=ORANGE, ms=4)
    axes.set_yticks(range(len(columns)), [label(space.priors[c].name) for c in columns])
    axes.set(xlim=(0, 1), ylim=(len(columns) - 0.3, -0.7), xlabel="Place within the prior")
    return figure
