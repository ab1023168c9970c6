"""The recipe and the input files that a release needs for a row to be simulated again."""

from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from factory.cells.formats.blue_brain import BLUE_BRAIN_TERMS, packages_in
from factory.cells.formats.registry import find_cells
from factory.dataset.layout import INPUT_FOLDER
from factory.dataset.reader import Dataset
from factory.dataset.resimulate import IMPORTED, changed_error, refuse_changed_code, reopen_model
from factory.models import Overrides, load_recipe
from factory.models.cell.recipe import CellRecipe
from factory.models.consent import require_consent
from factory.models.opened_files import opened_files, runs_scripts
from factory.recipe.schema import InputFiles, Recipe
from factory.release.restricted import restriction_on
from factory.support.cache import cache_folder
from factory.support.consent import NeedsConsent
from factory.support.errors import FactoryError
from factory.support.file_watch import hashes_as_read
from factory.support.files import sha256
from factory.support.machine_paths import MachinePaths

CHOICES = ("auto", "all", "none")
_BY_CHOICE = "withheld by the publisher"


@dataclass
class CarriedInputs:
    recipe: dict[str, Any]  # with paths from the release's folder, and none of this machine
    machine: MachinePaths
    copied: list[str] = field(default_factory=list)
    withheld: dict[str, str] = field(default_factory=dict)  # where each belongs, and why it is not
    terms: list[str] = field(default_factory=list)  # that bind some of the copied files
    may_run: bool = True  # whether the publisher has run the model's code, if it has any


def copy_inputs(dataset: Dataset, target: Path, choice: str, overrides: Overrides) -> CarriedInputs:
    """Copy what the dataset's model opened into `target`, but for what `choice` withholds."""
    header, folders = dataset.header, [dataset.folder.resolve(), target.parent, cache_folder()]
    if header.engine == IMPORTED:
        return CarriedInputs(header.recipe, MachinePaths(folders))
    try:
        recipe = load_recipe(header.recipe, overrides)
    except FactoryError as error:
        raise FactoryError(
            "A release needs the files that the dataset was made from; `overrides=` can say where "
            f"they now are. {error}"
        ) from None
    _refuse_changed_files(recipe, header.design.hashes)
    paths = recipe.paths()
    found = CarriedInputs({}, MachinePaths([*folders, *(path.parent for path in paths)]))
    try:
        require_consent(recipe)
    except NeedsConsent:
        found.may_run = False
    hashes = header.design.hashes
    if choice != "none" and not hashes_as_read(hashes) and runs_scripts(recipe):
        hashes = hashes | _hashes_from_a_run(dataset, overrides)
    places = {}
    for number, path in enumerate(paths):
        # A folder for each, since two may have the same name, or files with the same name.
        home = Path(INPUT_FOLDER, str(number))
        is_packed_package = path.suffix.lower() == ".zip" and restriction_on(path)
        if choice == "none" or is_packed_package:
            entry, inputs = path, InputFiles(path.parent, [path])
        else:
            entry, inputs = opened_files(recipe, path, hashes)
        places[path] = (home / entry.relative_to(inputs.root)).as_posix()
        if choice == "none":
            found.withheld[places[path]] = _terms_of(path) or _BY_CHOICE
        else:
            _carry(found, inputs, entry, home, target, choice)
    keys = recipe.model_dump(mode="json", exclude_none=True, context=places.__getitem__)
    found.recipe = found.machine.removed_from(keys)
    return found


def _terms_of(path: Path) -> str:
    if path.is_file():
        return restriction_on(path)
    return BLUE_BRAIN_TERMS if packages_in(path) else ""


def _carry(
    found: CarriedInputs, inputs: InputFiles, entry: Path, home: Path, target: Path, choice: str
) -> None:
    def place(path: Path) -> str:
        return (home / path.relative_to(inputs.root)).as_posix()

    restricted = {file: terms for file in inputs.files if (terms := restriction_on(file))}
    if choice == "all":
        found.terms = list(dict.fromkeys([*found.terms, *restricted.values()]))
        restricted = {}
    elif restricted and entry.is_dir() and packages_in(entry):
        found.withheld[place(entry)] = next(iter(restricted.values()))
        return
    found.withheld |= {place(file): terms for file, terms in restricted.items()}
    kept = [file for file in inputs.files if file not in restricted]
    for file in kept if choice == "auto" else ():
        if folder := found.machine.first_in(file):
            raise FactoryError(
                f"{file} holds the path {folder} of this machine. Use a relative path there and "
                'generate again, or leave the inputs out with `inputs="none"`. `inputs="all"` '
                "publishes the file as it is."
            )
    found.copied += map(place, kept)
    InputFiles(inputs.root, kept, inputs.landmarks).copy_to(target / home)
    if entry.is_dir():
        (target / place(entry)).mkdir(parents=True, exist_ok=True)


def _refuse_changed_files(recipe: Recipe, hashes: dict[str, str]) -> None:
    """Stop unless the files are those that the rows were made from. None of them is run."""
    refuse_changed_code(recipe, hashes)
    of_cells: list[Path] = []
    if cell := getattr(recipe, "cell", None):
        of_cells = cell.path if isinstance(cell.path, list) else [cell.path]
    known = set(hashes.values())
    changed = [
        str(path)
        for path in recipe.paths()
        if path.is_file() and path not in of_cells and sha256(path) not in known
    ]
    if isinstance(recipe, CellRecipe) and recipe.cell.path:
        now = {name: value for c in find_cells(recipe.cell) for name, value in c.hashes.items()}
        changed += [name for name, value in now.items() if hashes.get(name, value) != value]
    if changed:
        raise changed_error(changed)


def _hashes_from_a_run(dataset: Dataset, overrides: Overrides) -> dict[str, str]:
    """Run a row to see what its model reads, for a dataset that does not record it."""
    header, hashes = dataset.header, dataset.header.design.hashes
    try:
        model = reopen_model(
            header.recipe, header.engine, hashes, overrides, constants=header.constants
        )
    except NeedsConsent as error:
        raise NeedsConsent(
            f"Only a run can show which files the model of {dataset.folder} opens. {error} If you "
            f"trust them, run `factory verify {dataset.folder} --resimulate 1` first; or leave "
            'them out with `inputs="none"`.'
        ) from None
    with closing(model):
        return model.files_read()
