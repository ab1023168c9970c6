"""Finding which of the files behind a recipe's paths its model opened."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path

from factory.cells.formats.registry import cells_at, find_cells
from factory.cells.hashes import names_and_hashes
from factory.cells.model_files import code_of, named_files
from factory.cells.sources import CellSource
from factory.models.cell.recipe import CellRecipe
from factory.models.user.files import listed_files, path_of
from factory.models.user.recipe import UserRecipe
from factory.recipe.schema import InputFiles, Recipe
from factory.support.errors import FactoryError, listing
from factory.support.file_watch import hashes_as_read
from factory.support.files import sha256

_MOST_LEVELS_UP, _MOST_FOLDERS = 3, 20_000
_REMEDY = (
    "Restore what has changed. A file from elsewhere belongs in the model's folder, and a dataset "
    'without its model is released with `inputs="none"`.'
)


def runs_scripts(recipe: Recipe) -> bool:
    """Return whether only a run can show which files the recipe's model opens."""
    if isinstance(recipe, CellRecipe) and recipe.cell.path:
        return any(cell.is_a_script for cell in find_cells(recipe.cell))
    return isinstance(recipe, UserRecipe)


def opened_files(recipe: Recipe, path: Path, hashes: Mapping[str, str]) -> tuple[Path, InputFiles]:
    """Return what is to stand in a copy for one of the recipe's paths, and its files.

    `hashes` are the model's, with those of the files as read. Nothing is run.
    """
    if isinstance(recipe, UserRecipe) and path == recipe.model:
        read = [path_of(name, path.parent) for name in hashes_as_read(hashes)]
        listed = [file for name in recipe.files or () for file in listed_files(path.parent, name)]
        return path, _together([path, *read, *listed], path)
    if not isinstance(recipe, CellRecipe) or not (spec := recipe.cell).path:
        return path, recipe.files_behind(path)
    if path in spec.path:
        cells = cells_at(path, spec)
        if not all(cell.files for cell in cells):
            return path, recipe.files_behind(path)
        if len(cells) == 1:  # by its entry, which the rest of its folder or zip file may have shown
            path = cells[0].path
        return path, _of_cells(cells, [f for c in cells for f in _of_a_cell(c, hashes)], path)
    cells = find_cells(spec)
    if path in spec.load:
        tops = [cell.files.top for cell in cells if cell.files]
        files = [file for cell in cells for file in _of_a_cell(cell, hashes)]
        read = [file for cell in cells for file in _found(_walk(path.parent), cell, hashes)]
        near = [file for file in files if any(map(file.is_relative_to, tops))]
        return path, _of_cells(cells, [path, *near, *read], path)
    if path == spec.mechanisms:
        compiled = [file for cell in cells for file in _compiled(cell, hashes)]
        return path, _together(compiled, path) if compiled else recipe.files_behind(path)
    if path.is_dir():  # an argument of a template
        read = [file for cell in cells for file in _found(_walk(path), cell, hashes)]
        return path, InputFiles(path.parent, list(dict.fromkeys(read)))
    return path, recipe.files_behind(path)


def _together(files: list[Path], entry: Path) -> InputFiles:
    """Group files under one root, unless that would show much of the machine's layout."""
    top = entry.parents[: _MOST_LEVELS_UP + 1][-1]
    top = top if len(top.parts) > 2 else Path(*entry.parent.parts[:3])
    if far := [file for file in files if not file.is_relative_to(top)]:
        raise FactoryError(f"The model reads {listing(far)}, far from its own folder. {_REMEDY}")
    return InputFiles(Path(os.path.commonpath([entry.parent, *files])), list(dict.fromkeys(files)))


def _of_cells(cells: list[CellSource], files: list[Path], entry: Path) -> InputFiles:
    """Group cells' files, with the landmark by which a copy finds the folders above an entry."""
    landmarks = [
        landmark
        for cell in cells
        if cell.files and (landmark := cell.format.landmark(cell))
        if not all(p.is_relative_to(cell.path.parent) for p in (*files, cell.files.working_folder))
    ]
    inputs = _together([*files, *landmarks], entry)
    # A launcher may say where the mechanisms are. Nothing in a read-me counts.
    names = tuple(file for file in landmarks if file.suffix != ".hoc" and file not in files)
    return InputFiles(inputs.root, [file for file in inputs.files if file not in names], names)


def _of_a_cell(cell: CellSource, hashes: Mapping[str, str]) -> list[Path]:
    model, spec = cell.files, cell.spec
    assert model
    if not cell.is_a_script:
        unused = {*cell.spare_mod_files, model.landmark}
        return [file for file in cell.format.input_files(cell, cell.path) if file not in unused]
    # Those that the recipe names get places of their own.
    given = spec.arguments.values() if isinstance(spec.arguments, dict) else spec.arguments
    paths = [p for p in (*given, *spec.load, spec.morphology) if isinstance(p, Path)]
    folders = [*filter(Path.is_dir, paths), *(script.parent for script in spec.load)]
    apart = chain(paths, *map(_walk, folders))
    named = named_files([model.entry, *model.others], model.working_folder, Path("/"))
    named = [file for file in named if file.is_relative_to(model.top) or file not in paths]
    files = _found(chain(named, _walk(model.top)), cell, hashes)
    files += [twin for file in named for twin in _found([file], cell, hashes)]
    located = {(file.name, sha256(file)) for file in [*files, *cell.spare_mod_files]}
    if missing := names_and_hashes(cell.name, hashes) - located:
        missing -= {(file.name, sha256(file)) for file in _found(apart, cell, hashes)}
    if missing:
        raise FactoryError(
            f"{cell.path} read {listing(sorted(name for name, _ in missing))}, and no such file "
            f"with that content is in {model.top}. {_REMEDY}"
        )
    return [cell.path, *files, *([] if spec.mechanisms else _compiled(cell, hashes))]


def _compiled(cell: CellSource, hashes: Mapping[str, str]) -> list[Path]:
    """Return the cell's .mod files, without the spare ones, and all that they include."""
    files = [*cell.mod_files, *_found(cell.spare_mod_files, cell, hashes)]
    for file in files:
        for name in re.findall(r'(?:INCLUDE|#include)\s*"([^"]+)"', code_of(file)):
            if (other := (file.parent / name).resolve()).is_file() and other not in files:
                files.append(other)
    return files


def _found(candidates: Iterable[Path], cell: CellSource, hashes: Mapping[str, str]) -> list[Path]:
    """Return the first of the candidates for each name and content that the cell read."""
    wanted, found = names_and_hashes(cell.name, hashes), []
    names = {name for name, _ in wanted}
    for file in candidates:
        if not wanted:
            break
        if file.name in names and file.is_file() and (key := (file.name, sha256(file))) in wanted:
            wanted.remove(key)
            found.append(file)
    return found


def _walk(top: Path) -> Iterator[Path]:
    """Yield the files under a folder, the nearest first."""
    folders = [top]
    for folder in islice(folders, _MOST_FOLDERS):
        for path in sorted(folder.iterdir()) if os.access(folder, os.R_OK | os.X_OK) else ():
            if path.is_dir():
                folders.append(path)
            else:
                yield path
