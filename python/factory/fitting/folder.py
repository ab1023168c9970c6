"""A fit's folder, in which no file of the user's is replaced."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from factory.dataset.layout import INPUT_FOLDER
from factory.models.opened_files import opened_files
from factory.recipe.schema import Recipe
from factory.recipe.source import FIT_FILE, FIT_RECIPE_FILE, is_a_fit
from factory.support.errors import FactoryError

CHECKPOINT_FILE, REPORT_FILE, STIMULUS_FILE = "checkpoint.npz", "report.html", "stimulus.csv"
MODEL_FOLDER, INCOMPLETE_MODEL_FOLDER = "model", "model-incomplete"

_FOLDERS = (MODEL_FOLDER, INCOMPLETE_MODEL_FOLDER, INPUT_FOLDER)
_RESULTS = (FIT_FILE, REPORT_FILE, FIT_RECIPE_FILE, STIMULUS_FILE, *_FOLDERS)
# It exists while the results are written, so that those of a killed job are known to be its own.
_WRITING_FILE = ".writing-results"


def check_folder(folder: Path, force: bool) -> None:
    """Refuse a folder that is neither empty nor a fit's, or in which results would replace a file.

    With `force`, other files may be there, and may be replaced. No folder ever is.
    """
    if not folder.exists() or is_a_fit(folder):
        return
    if not folder.is_dir():
        raise FactoryError(f"{folder} is a file, and not a folder for a fit. Choose another.")
    if not (force or (folder / CHECKPOINT_FILE).exists()) and any(
        not path.name.startswith(".") for path in folder.iterdir()
    ):
        raise FactoryError(
            f"{folder} exists, and is not a fit or an empty folder. Choose another, or give "
            "`force=True` to write there and replace files that have the names of the results."
        )
    _check_results(folder, force)


@contextmanager
def writing_results(folder: Path, force: bool) -> Iterator[None]:
    """Make way for a fit's results, and take them away again unless the block succeeds."""
    _check_results(folder, force)  # again, since a search takes long
    (folder / _WRITING_FILE).touch()
    try:
        _remove_results(folder)
        yield
    except BaseException:
        _remove_results(folder)
        raise
    finally:
        (folder / _WRITING_FILE).unlink()


def copied_keys(
    recipe: Recipe, folder: Path, hashes: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """Copy the recipe's files into a fit's folder, and return its keys with paths from there.

    With a cell's `hashes`, only the files that it opened are copied, and not all that it names.
    """
    places: dict[Path, str] = {}

    def copied(path: Path) -> str:
        if path not in places:
            home = Path(INPUT_FOLDER, str(len(places)))
            entry, inputs = path, recipe.files_behind(path)
            if hashes is not None:
                with suppress(FactoryError):  # it reads files from afar, which stay where they are
                    entry, inputs = opened_files(recipe, path, hashes)
            places[path] = (home / entry.relative_to(inputs.root)).as_posix()
            inputs.copy_to(folder / home)
            if entry.is_dir():
                (folder / places[path]).mkdir(parents=True, exist_ok=True)
        return places[path]

    return recipe.model_dump(mode="json", exclude_defaults=True, context=copied)


def _check_results(folder: Path, force: bool) -> None:
    if (folder / _WRITING_FILE).exists():
        return
    for path in filter(os.path.lexists, (folder / name for name in _RESULTS)):
        if path.is_dir():
            raise FactoryError(f"The fit would replace the folder {path}. Move that away.")
        if not force:
            raise FactoryError(
                f"The fit would replace {path}, which it did not write. Move that file away, or "
                "replace it with `force=True`."
            )


def _remove_results(folder: Path) -> None:
    for path in (folder / name for name in _RESULTS):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
