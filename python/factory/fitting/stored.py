"""A finished fit: `fit.json`, and the object that it is read into."""

import json
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypedDict, TypeVar

from factory.recipe.source import FIT_FILE, FIT_FORMAT_VERSION, read_fit_file, read_keys
from factory.support.arguments import AnyPath, as_path
from factory.support.errors import FactoryError
from factory.support.files import replacing
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Measures = dict[str, float | None]  # over some sweeps, by name


class Verdict(TypedDict):
    grade: str
    text: str
    reasons: list[str]


class CellScores(TypedDict):
    held_out: Measures
    fitted: Measures
    between_repeats: Measures | None
    held_out_by_protocol: dict[str, Measures]


class ChannelScore(TypedDict):
    signal: str
    channel: str
    units: str
    rms: float
    noise: float
    grade: str


class SignalScores(TypedDict):
    channels: list[ChannelScore]


Scores = TypeVar("Scores")


@dataclass(frozen=True, repr=False)
class Fit(Tabular, Generic[Scores]):
    """What `fit.json` holds. docs/reference/fits.md describes each part.

    Attributes:
        folder: The fit's folder, which `simulate` and `Simulator` take as a recipe.
        kind: "current clamp" or "voltage clamp"; or "signals", for a model of your own.
        verdict: Its "grade" (good, rough, bad or untested), its "text" and its "reasons".
        scores: Errors on the "held_out" and the "fitted" sweeps, and "between_repeats"; or those
            of the signals' "channels".
        cell: The model's "name", and the "area_um2" of a reduced cell, which densities refer to.
        parameters: By name: "value", "low", "high", "units", "undetermined", "at_limit" and
            "fixed". A fixed parameter was given by the recipe, and not fitted.
        ensemble: The "names", and the "values" and "losses" of its members, the best first.
        sweeps: Each one's name, protocol, role and errors.
        currents: Each mechanism's share of the inward and of the outward charge.
        export: How closely `model/` in plain NEURON follows the fit.

    Examples:
        >>> result = factory.load_fit("fit")
        >>> round(result.values["e_leak"]), result.parameters["e_leak"]["units"]
        (-68, 'mV')
    """

    folder: Path
    kind: str
    verdict: Verdict
    scores: Scores
    cell: dict[str, Any]
    parameters: dict[str, dict[str, Any]]
    ensemble: dict[str, list]
    sweeps: list[dict[str, Any]]
    currents: dict[str, Any]
    export: dict[str, Any]
    recording: dict[str, Any]
    search: dict[str, Any]
    identity: str

    @property
    def values(self) -> dict[str, float]:
        """The best model's parameters."""
        return {name: parameter["value"] for name, parameter in self.parameters.items()}

    def table(self) -> Columns:
        """Return a row for each parameter: its "name", and the columns that `parameters` has.

        Examples:
            >>> list(factory.load_fit("fit").table())[:5]
            ['name', 'value', 'low', 'high', 'units']
        """
        rows = list(self.parameters.values())
        return {"name": list(self.parameters)} | {key: [r[key] for r in rows] for key in rows[0]}

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of each free parameter's best value, range and ensemble.

        The traces are in the fit's `report.html`.

        Examples:
            >>> factory.load_fit("fit").plot().savefig("fit.png")
        """
        from factory.fitting.plots import plot_parameters

        return plot_parameters(self.parameters, self.ensemble)

    def __repr__(self) -> str:
        return f"<Fit in {self.folder}: {self.verdict['grade']}>"

    def __fspath__(self) -> str:
        return str(self.folder)


_STORED = [field.name for field in fields(Fit) if field.name not in ("folder", "kind")]


def status_of(parameter: dict[str, Any]) -> str:
    """Return "fixed", "undetermined", "at limit" or "determined"; or "" if that is not known."""
    if parameter["fixed"]:
        return "fixed"
    if parameter["undetermined"]:
        return "undetermined"
    if parameter["at_limit"]:  # the prior has stopped it, and not the recording
        return "at limit"
    return "" if parameter["undetermined"] is None else "determined"


def save_fit(fit: Fit) -> None:
    keys = {name: getattr(fit, name) for name in _STORED}
    ordered = {"verdict": fit.verdict, "format_version": FIT_FORMAT_VERSION, "kind": fit.kind}
    with replacing(fit.folder / FIT_FILE) as partial:
        partial.write_text(json.dumps(ordered | keys, indent=1, allow_nan=False), "utf-8")


def load_fit(folder: AnyPath) -> Fit:
    """Return the `Fit` that `factory.fit` left in `folder`.

    Examples:
        >>> factory.load_fit("fit").folder.name
        'fit'
    """
    folder = as_path(folder, "folder")
    keys = read_fit_file(folder)
    if missing := [name for name in _STORED if name not in keys]:
        raise FactoryError(f"{folder / FIT_FILE} lacks '{missing[0]}'. Restore it, or fit again.")
    try:
        _complete(keys, folder)
    except (KeyError, TypeError, AttributeError) as error:
        raise FactoryError(
            f"{folder / FIT_FILE} is damaged ({error}). Restore it, or fit again."
        ) from None
    return Fit(folder, keys["kind"], **{name: keys[name] for name in _STORED})


def _complete(keys: dict[str, Any], folder: Path) -> None:
    """Add the kind, and the parameters' mark "fixed", to a fit that was stored without them.

    A range of no width shows a fixed parameter. If the fit has no ranges, its recipe does.
    """
    if "kind" not in keys:
        clamp = keys["recording"].get("clamp", "current")
        keys["kind"] = "signals" if "channels" in keys["scores"] else f"{clamp} clamp"
    unmarked = {name: each for name, each in keys["parameters"].items() if "fixed" not in each}
    priors = {}
    if any(parameter["low"] is None for parameter in unmarked.values()):
        with suppress(FactoryError):  # `fit.json` opens without the rest of its folder
            priors = read_keys(folder, {})[0].get("parameters", {})
    for name, parameter in unmarked.items():
        ends = priors.get(name, parameter)
        parameter["fixed"] = ends.get("low") is not None and ends["low"] == ends.get("high")
        if parameter["fixed"]:
            parameter["undetermined"] = None
