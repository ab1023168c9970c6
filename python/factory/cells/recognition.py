"""Telling a cell model, which is run, from recordings, for a command that takes either."""

from contextlib import suppress
from pathlib import Path

from factory.cells.formats import registry
from factory.cells.formats.blue_brain import is_package
from factory.cells.formats.script import ScriptFormat
from factory.cells.model_files import unpacked
from factory.cells.morphology.reading import MORPHOLOGY_READERS
from factory.recordings.folders import find_files
from factory.recordings.formats.registry import READERS, TEXT_ENDINGS, unread_format
from factory.support.errors import FactoryError

_DEEPEST = 3


def names_a_model(path: Path) -> bool:
    """Return whether a path is or holds a cell model."""
    if path.is_file():
        if path.suffix.lower() in (*READERS, *MORPHOLOGY_READERS) or unread_format(path):
            return False  # A line of data may read like hoc.
        return path.suffix.lower() == ".zip" or any(each.detect(path) for each in registry.FORMATS)
    # Any folder may well hold a Python script.
    formats = [each for each in registry.FORMATS if not isinstance(each, ScriptFormat)]
    inside = (file for pattern in ("*", "*/*") for file in path.glob(pattern) if file.is_file())
    return any(
        file.suffix.lower() in (".hoc", ".mod") or any(each.detect(file) for each in formats)
        for file in inside
    )


def holds_recordings(path: Path) -> bool:
    """Return whether a folder or a zip file holds recordings, whatever scripts lie beside them."""
    if (folder := unpacked(path)).is_file():
        return False
    inside = [file for depth in range(_DEEPEST + 1) for file in folder.glob("*/" * depth + "[!.]*")]
    # Models have read-mes and lists of numbers too, so a text must look like a trace, or be CSV.
    texts = set(TEXT_ENDINGS) - {".csv"}
    files = [f for f in inside if f.suffix.lower() in READERS.keys() - texts or unread_format(f)]
    for home in {file.parent for file in inside if file.suffix.lower() in texts}:
        if not (home.name == "synapses" and is_package(home.parent)):
            with suppress(FactoryError):
                files += [file for file in find_files([home], False)[0] if file.parent == home]
    return bool(files)
