"""For a command that takes either: whether a path is a cell model, which is run, or recordings."""

from contextlib import suppress
from pathlib import Path

from factory.cells.model_files import unpacked
from factory.cells.sources import is_package
from factory.recordings.folders import find_files
from factory.recordings.formats.registry import READERS, TEXT_ENDINGS, unread_format
from factory.support.errors import FactoryError

_DEEPEST = 3


def holds_recordings(path: Path) -> bool:
    """Return whether a folder or a zip file holds recordings, whatever scripts lie beside them."""
    if path.is_file() and path.suffix.lower() != ".zip":
        return False
    folder = unpacked(path) if path.is_file() else path
    inside = [file for depth in range(_DEEPEST + 1) for file in folder.glob("*/" * depth + "[!.]*")]
    # Models have read-mes and lists of numbers too, so a text must look like a trace, or be CSV.
    texts = set(TEXT_ENDINGS) - {".csv"}
    files = [f for f in inside if f.suffix.lower() in READERS.keys() - texts or unread_format(f)]
    for home in {file.parent for file in inside if file.suffix.lower() in texts}:
        if not (home.name == "synapses" and is_package(home.parent)):
            with suppress(FactoryError):
                files += [file for file in find_files([home], False)[0] if file.parent == home]
    return bool(files)
