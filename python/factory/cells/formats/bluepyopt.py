"""The hoc templates that BluePyOpt and BluePyEModel export, which load a morphology by its name."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from factory.cells.formats.script import ScriptFormat
from factory.cells.mechanisms import files_in
from factory.cells.model_files import ModelFiles, code_of
from factory.cells.sources import CellSource
from factory.cells.spec import CellSpec
from factory.support.cache import cached
from factory.support.errors import FactoryError, listing, suggest

_LOADS = re.compile(r"\bload_morphology\(\s*\$s([12])\s*,\s*\$s[23]\s*\)")
_DEFAULT = re.compile(r'\bload_morphology\(\s*(?:\$s\d|"([^"]*)")\s*,\s*"([^"]+)"\s*\)')
_NEEDED = re.compile(r'_NeededAttributes\s*=\s*"([\w;]*)"')
_FOLDERS = (".", "morphology", "morphologies", "../morphology", "../morphologies")
_ENDINGS = (".asc", ".swc")


@dataclass(frozen=True)
class EModel:
    takes_gid: bool  # before the morphology's folder and name, as in a circuit
    attributes: list[str]  # after them: values that a circuit holds for each cell
    default_morphology: str
    finds_morphology: bool  # by itself, when it is given no arguments
    mechanisms: set[str]


class BluePyOptFormat(ScriptFormat):
    """An e-model is a script like any other, once its arguments are known."""

    def detect(self, path: Path) -> list[Path]:
        """Detect a file with one such template, which the file does not call itself."""
        code = code_of(path) if path.suffix.lower() == ".hoc" and path.is_file() else ""
        templates = re.findall(r"\bbegintemplate\s+(\w+)", code)
        is_uncalled = len(templates) == 1 and not re.search(rf"\bnew\s+{templates[0]}\b", code)
        return [path] if is_uncalled and _LOADS.search(code) else []

    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        if spec.arguments and isinstance(spec.arguments, list):
            return super().resolve(entry, spec)
        model, morphology, notes = _read_emodel(entry), spec.morphology, list[str]()
        if model.finds_morphology and not (morphology or spec.arguments):
            return self.with_mechanisms(ModelFiles(entry, (*spec.load,)), spec, model.mechanisms)
        if not morphology:
            morphology, notes = _find_morphology(entry, model)
        arguments, defaults = _template_arguments(model, morphology, dict(spec.arguments))
        whole = spec.model_copy(update={"arguments": arguments, "morphology": None})
        files = ModelFiles(entry, (*spec.load, morphology))
        source = self.with_mechanisms(files, whole, model.mechanisms)
        source.notes[:0] = notes + defaults
        source.found_files += [] if spec.morphology else [morphology]
        return source


def _read_emodel(path: Path) -> EModel:
    code = code_of(path)
    loads, default, needed = _LOADS.search(code), _DEFAULT.search(code), _NEEDED.search(code)
    assert loads
    working_folder = ModelFiles(path).working_folder
    return EModel(
        takes_gid=loads[1] == "2",
        attributes=[name for name in needed[1].split(";") if name] if needed else [],
        default_morphology=default[2] if default else "",
        finds_morphology=bool(
            default and default[1] and (working_folder / default[1] / default[2]).is_file()
        ),
        mechanisms=set(re.findall(r"\binsert\s+(\w+)", code)),
    )


def _find_morphology(path: Path, model: EModel) -> tuple[Path, list[str]]:
    """Return the morphology that the template names, or the only one near it, and notes."""
    folders = [(path.parent / name).resolve() for name in _FOLDERS]
    near = [file for folder in dict.fromkeys(folders) for file in files_in(folder, *_ENDINGS)]
    if named := [file for file in near if file.name == model.default_morphology]:
        return named[0], []
    if len(near) != 1:
        found = listing(file.name for file in near) or "none"
        raise FactoryError(
            f"Set cell.morphology for {path}, which was made with "
            f"{model.default_morphology or 'an unnamed one'}. Near it: {found}."
        )
    made_with = f" It was optimised with {model.default_morphology}."
    return near[0], [
        f"The e-model is built on {near[0].name}, the only morphology near it."
        + (made_with if model.default_morphology else "")
    ]


def _template_arguments(
    model: EModel, morphology: Path, given: dict[str, Any]
) -> tuple[list[Any], list[str]]:
    """Return the arguments and notes. A scaler that is not given changes nothing."""
    if morphology.suffix.lower() not in _ENDINGS or not morphology.is_file():
        raise FactoryError(f"cell.morphology: an e-model reads .asc and .swc, not {morphology}.")
    # The template cuts a path at its first space, and knows endings only in lower case.
    if re.search(r"[^!-~]", str(morphology)) or morphology.suffix not in _ENDINGS:
        name, content = "morphology" + morphology.suffix.lower(), morphology.read_bytes()

        def copy(folder: Path) -> None:
            (folder / name).write_bytes(content)

        morphology = cached("morphologies", [name, content], copy) / name
    for key, value in given.items():
        if key not in model.attributes:
            hint = suggest(key, model.attributes)
            raise FactoryError(f"cell.arguments: the e-model takes no '{key}'. {hint}")
        if not isinstance(value, int | float):
            raise FactoryError(f"cell.arguments.{key} must be a number.")
    missing = [name for name in model.attributes if name not in given]
    if others := [name for name in missing if not name.endswith("_scaler")]:
        raise FactoryError(f"The e-model needs {listing(others)}. Set cell.arguments.{others[0]}.")
    notes = [
        f"{name} is 1. A circuit has a value for each cell: set cell.arguments.{name}."
        for name in missing
    ]
    values = [given.get(name, 1.0) for name in model.attributes]
    gid = [0] if model.takes_gid else []
    return [*gid, str(morphology.parent), morphology.name, *values], notes
