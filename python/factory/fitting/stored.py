"""A finished fit: `fit.json`, and the object that it is read into."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from factory.recipe.source import FIT_FILE, FIT_FORMAT_VERSION, read_fit_file
from factory.support.errors import FactoryError
from factory.support.files import replacing


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit.json` holds. docs/reference/fits.md describes each part.

    Attributes:
        folder: The fit's folder, which `simulate` and `Simulator` take as a recipe.
        verdict: Its "grade" (good, rough, bad or untested) and its "text".
        scores: Errors on the "held_out" and the "fitted" sweeps, and "between_repeats".
        cell: The model's "name", and the "area_um2" of a reduced cell, which densities refer to.
        parameters: By name: "value", "low", "high", "units", "undetermined" and "at_limit".
        ensemble: The "names", and the "values" and "losses" of its members, the best first.
        sweeps: Each one's name, protocol, role and errors.
        currents: Each mechanism's share of the inward and of the outward charge.
        export: How closely `model/` in plain NEURON follows the fit.
    """

    folder: Path
    verdict: dict[str, Any]
    scores: dict[str, Any]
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

    def __repr__(self) -> str:
        return f"<Fit in {self.folder}: {self.verdict['grade']}>"

    def __fspath__(self) -> str:
        return str(self.folder)


_STORED = [field.name for field in fields(Fit) if field.name != "folder"]


def save_fit(fit: Fit) -> None:
    keys = {name: getattr(fit, name) for name in _STORED}
    ordered = {"verdict": fit.verdict, "format_version": FIT_FORMAT_VERSION} | keys
    with replacing(fit.folder / FIT_FILE) as partial:
        partial.write_text(json.dumps(ordered, indent=1, allow_nan=False), "utf-8")


def load_fit(folder: str | Path) -> Fit:
    """The `Fit` that `factory.fit` left in a folder."""
    keys = read_fit_file(Path(folder))
    if missing := [name for name in _STORED if name not in keys]:
        raise FactoryError(
            f"{Path(folder, FIT_FILE)} lacks '{missing[0]}'. Restore it, or fit again."
        )
    return Fit(Path(folder), **{name: keys[name] for name in _STORED})
