"""The files that a cell is built from, so that a release can carry them and no others."""

import json
import os
from pathlib import Path

from factory.cells.mechanisms import mod_files_in
from factory.cells.model_files import named_files
from factory.cells.sources import CellSource, cells_at, find_cells, packages_in
from factory.cells.spec import CellSpec
from factory.recipe.schema import InputFiles
from factory.support.consent import Code
from factory.support.files import sha256

_KEYS_THAT_CALL = {"template", "load", "arguments", "setup", "until"}


def code_of_cell(cell: CellSource) -> Code:
    """Return the code of a cell from `cell.path`, whatever its format."""
    if cell.kind == "blue-brain":
        scripts = _scripts_of_package(cell.path)
        return Code(cell.path / "template.hoc", frozenset([*cell.hashes.values(), *scripts]))
    calls = cell.spec.model_dump(
        mode="json",
        include=_KEYS_THAT_CALL,
        context=lambda path: sha256(path) if path.is_file() else "(a folder)",
    )
    return Code(cell.path, frozenset(cell.hashes.values()), json.dumps(calls, sort_keys=True))


def code_of_packages(path: Path) -> list[Code]:
    """Return the code of a folder of packages as one, since a column may draw any of them."""
    packages = [folder for folder in packages_in(path) if (folder / "template.hoc").is_file()]
    hashes = [digest for folder in packages for digest in _scripts_of_package(folder)]
    hashes += [sha256(file) for p in packages for file in p.glob("mechanisms/*") if file.is_file()]
    return [Code(packages[0] / "template.hoc", frozenset(hashes))] if packages else []


def _scripts_of_package(folder: Path) -> list[str]:
    """Hash the scripts that a package's template could load."""
    return [sha256(file) for file in folder.rglob("*.hoc") if file.is_file()]


def files_of_cells(path: Path, spec: CellSpec) -> InputFiles:
    """`path` is one of `cell.path` or `cell.load`, or `cell.mechanisms`."""
    if path == spec.mechanisms and path not in (spec.path or ()):
        return InputFiles(path.parent, named_files(mod_files_in(path), path, path))
    if path.suffix.lower() == ".zip":
        return InputFiles(path.parent, [path])
    files = []
    for cell in find_cells(spec) if path in spec.load else cells_at(path, spec):
        files += files_of_cell(cell, path)
    return InputFiles(Path(os.path.commonpath([path.parent, *files])), files)


def files_of_cell(cell: CellSource, path: Path) -> list[Path]:
    """Return one cell's files, as far as their text shows them."""
    if cell.kind == "blue-brain":
        return [file for file in sorted(cell.path.rglob("*")) if file.is_file()]
    if cell.kind == "neuroml":
        return cell.found_files
    return list(dict.fromkeys([*_of_a_model(cell, path), *cell.found_files]))


def _of_a_model(cell: CellSource, path: Path) -> list[Path]:
    model = cell.files
    assert model
    mod_files = [] if cell.spec.mechanisms else [*cell.mod_files, *cell.spare_mod_files]
    files = named_files([*model.files, *mod_files], model.working_folder, model.top)
    files = [file for file in files if file.is_relative_to(model.top) or file == path]
    # A copy must find its way above the entry's folder as the original does.
    if model.landmark and not all(file.is_relative_to(model.entry.parent) for file in files):
        files.append(model.landmark)
    return list(dict.fromkeys(files))
