"""What training may write over, or remove, in the folder that it is given."""

from pathlib import Path

from factory.learn import run as files
from factory.support import outputs
from factory.support.errors import FactoryError, listing

_CHECKPOINTS = files.checkpoint_path(Path(), "[0-9]*").name
_ARRAY_FILES = (
    files.ENCODER_FILE, files.NOVELTY_FILE, files.CONSTANTS_FILE, files.WIDENING_FILE,
    files.PACE_FILE, files.weights_path(Path(), "[0-9]*").name, _CHECKPOINTS,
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
    if others := [path.name for path in _matching(folder, *_ARRAY_FILES, files.CODE_FOLDER)]:
        raise FactoryError(
            f"{folder} holds no run, but has {listing(others)}, which training would replace. "
            "Choose another folder, or replace them with `force=True`."
        )


def holds_a_run(folder: Path) -> bool:
    return files.RUN_KIND.holds(folder / files.RUN_FILE)


def remove_arrays(folder: Path, only_checkpoints: bool = False) -> None:
    for path in _matching(folder, *[_CHECKPOINTS] if only_checkpoints else _ARRAY_FILES):
        path.unlink()


def remove_evaluation(folder: Path) -> None:
    """Remove what `evaluate` wrote, but no other file of the same name."""
    for name, kind in files.EVALUATION_FILES.items():
        if kind.holds(folder / name):
            (folder / name).unlink()


def _matching(folder: Path, *patterns: str) -> list[Path]:
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]
