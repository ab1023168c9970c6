"""The list of cell formats, and the way from a recipe's `[cell]` table to its cells."""

import os
from pathlib import Path

from factory.cells.formats.allen import AllenFormat
from factory.cells.formats.blue_brain import BlueBrainFormat
from factory.cells.formats.bluepyopt import BluePyOptFormat
from factory.cells.formats.built_in import BuiltInFormat
from factory.cells.formats.netpyne import NetPyNEFormat
from factory.cells.formats.neuroml import NeuroMLFormat
from factory.cells.formats.script import ScriptFormat
from factory.cells.mechanisms import BUILT_IN_FOLDER, mod_files_in
from factory.cells.model_files import SCRIPTS, find_entry, named_files, runs_in_neuron, unpacked
from factory.cells.sources import CellFormat, CellSource
from factory.cells.spec import CellSpec
from factory.recipe.schema import InputFiles
from factory.support.errors import FactoryError, listing

# The first format that detects a path takes it, so the most general one comes last.
FORMATS: list[CellFormat] = [
    NeuroMLFormat(),
    NetPyNEFormat(),
    AllenFormat(),
    BlueBrainFormat(),
    BluePyOptFormat(),
    ScriptFormat(),
]


def find_cells(spec: CellSpec) -> list[CellSource]:
    if spec.kind:
        return [BuiltInFormat().resolve(spec.morphology or BUILT_IN_FOLDER, spec)]
    cells = [cell for path in spec.path or () for cell in cells_at(path, spec)]
    names = [cell.name for cell in cells]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise FactoryError(f"cell.path has several cells called {listing(repeated)}. Rename one.")
    return cells


def cells_at(path: Path, spec: CellSpec) -> list[CellSource]:
    path = unpacked(path)
    if path.suffix.lower() in (".pkl", ".pickle") and path.is_file():
        raise FactoryError(
            f"{path} is a pickle, which is never loaded. Save a NetPyNE rule as JSON: "
            f'netParams.loadCellParamsRule("cell", "{path.name}"), and then '
            'netParams.saveCellParamsRule("cell", "cell.json").'
        )
    for candidate in FORMATS:
        if entries := candidate.detect(path):
            return [candidate.resolve(entry, spec) for entry in entries]
    if path.is_dir():
        return cells_at(_find_description(path, spec.template) or find_entry(path), spec)
    if path.suffix.lower() == ".json":
        raise FactoryError(
            f"{path} is neither a fit file of the Allen Cell Types Database nor a NetPyNE cell "
            "rule. BluePyOpt's JSON files are not a whole cell: export it as hoc, with "
            "create_hoc or BluePyEModel's export_emodels_hoc."
        )
    raise FactoryError(
        f"cell.path: {path} is not hoc, and does not end in {listing(SCRIPTS)}, .json, .nml "
        "or .zip. For a bare morphology, use the preset generic, passive or a mainen one, and "
        "cell.morphology."
    )


def files_of_cells(path: Path, spec: CellSpec) -> InputFiles:
    """Return the files behind one path of `cell.path`, `cell.load` or `cell.mechanisms`."""
    if path == spec.mechanisms and path not in (spec.path or ()):
        return InputFiles(path.parent, named_files(mod_files_in(path), path, path))
    if path.suffix.lower() == ".zip":
        return InputFiles(path.parent, [path])
    cells = find_cells(spec) if path in spec.load else cells_at(path, spec)
    files = [file for cell in cells for file in cell.format.input_files(cell, path)]
    return InputFiles(Path(os.path.commonpath([path.parent, *files])), files)


def _find_description(folder: Path, name: str | None) -> Path | None:
    """Return the file that describes a folder's cell, unless a script lies as near its top."""
    for pattern in ("[!.]*", "[!.]*/[!.]*", "[!.]*/[!.]*/[!.]*"):
        files = [file for file in sorted(folder.glob(pattern)) if file.is_file()]
        found = [file for file in files if any(f.describes_cell(file, name) for f in FORMATS)]
        if any(runs_in_neuron(file) for file in files if file not in found):
            return None
        if len(found) > 1:
            names = listing((file.relative_to(folder) for file in found), 20)
            raise FactoryError(f"{folder} holds {names}. Set cell.path to one.")
        if found:
            return found[0]
    return None
