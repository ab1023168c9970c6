"""What training may write over, or remove, in the folder that it is given."""

from collections.abc import Iterator
from pathlib import Path

from factory.learn import run as files
from factory.support import outputs
from factory.support.errors import FactoryError, listing

_ARRAY_FILES = (
    files.ENCODER_FILE, files.NOVELTY_FILE, files.CONSTANTS_FILE, files.WIDENING_FILE,
    files.PACE_FILE,
)  # fmt: skip


def check_is_a_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise FactoryError(f"{nearest} is a file, and a folder is needed there. Choose another.")


def check_run_folder(folder: Path, force: bool) -> None:
    """Refuse a folder in which training would replace files that are not a run's."""
    check_is_a_folder(folder)
    outputs.check_output(folder / files.RUN_FILE, files.RUN_KIND, force=force)
    if force or holds_a_run(folder):
        return
    if others := [path.name for path in (*_array_files(folder), *folder.glob(files.CODE_FOLDER))]:
        raise FactoryError(
            f"{folder} holds no run, but has {listing(others)}, which training would replace. "
            "Choose another folder, or replace them with `force=True`."
        )


def holds_a_run(folder: Path) -> bool:
    return files.RUN_KIND.holds(folder / files.RUN_FILE)


def remove_arrays(folder: Path) -> None:
    for path in list(_array_files(folder)):
        path.unlink()


def remove_checkpoints(folder: Path) -> None:
    for path in list(folder.glob(files.checkpoint_path(folder, "[0-9]*").name)):
        path.unlink()


def remove_evaluation(folder: Path) -> None:
    """Remove what `evaluate` wrote, but no other file of the same name."""
    for name, kind in files.EVALUATION_FILES.items():
        if kind.holds(folder / name):
            (folder / name).unlink()


def _array_files(folder: Path) -> Iterator[Path]:
    numbered = files.weights_path(folder, "[0-9]*"), files.checkpoint_path(folder, "[0-9]*")
    for pattern in (*_ARRAY_FILES, *(path.name for path in numbered)):
        yield from sorted(folder.glob(pattern))
