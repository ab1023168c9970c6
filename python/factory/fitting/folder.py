"""A fit's folder, in which no file of the user's is replaced."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from factory.dataset.layout import INPUT_FOLDER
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
