"""The files that a cell is built from, so that a release can carry them and no others."""

import os
from pathlib import Path

from factory.cells.mechanisms import mod_files_in
from factory.cells.model_files import named_files
from factory.cells.sources import CellSource, cells_at, find_cells
from factory.cells.spec import CellSpec
from factory.recipe.schema import InputFiles


def files_of_cells(path: Path, spec: CellSpec) -> InputFiles:
    """`path` is one of `cell.path` or `cell.load`, or `cell.mechanisms`."""
    if path == spec.mechanisms and path not in (spec.path or ()):
        return InputFiles(path.parent, named_files(mod_files_in(path), path, path))
    if path.suffix.lower() == ".zip":
        return InputFiles(path.parent, [path])
    files, terms = [], ""
    for cell in find_cells(spec) if path in spec.load else cells_at(path, spec):
        if cell.kind == "blue-brain":
            files += [file for file in sorted(cell.path.rglob("*")) if file.is_file()]
            terms = "CC BY-NC-SA 4.0, as the Blue Brain Project publishes its cells"
        elif cell.kind == "neuroml":
            files += cell.found_files
        else:
            files += dict.fromkeys([*_of_a_model(cell, path), *cell.found_files])
    return InputFiles(Path(os.path.commonpath([path.parent, *files])), files, terms)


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
