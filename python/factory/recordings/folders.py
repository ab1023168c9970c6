"""The files of a cell, among whatever else its folder holds."""

import re
from collections.abc import Iterable
from pathlib import Path

from factory.recordings.file_names import file_order
from factory.recordings.formats.registry import READERS, TEXT_ENDINGS, unread_format
from factory.support.errors import FactoryError, listing

_DEEPEST = 3
_FEWEST_ROWS = 100  # a shorter table beside the recordings lists sweeps or settings
_HEAD_BYTES = 2**20
_ROW_OF_NUMBERS = re.compile(rb"[\s\"',;|]*(?:(?:[-+.\d][-+.,\deEdD]*|NaN|nan|NA)[\s\"',;|]*)++")


def find_files(sources: Iterable[Path], one_cell: bool) -> tuple[list[Path], list[str]]:
    """Return the named files and the folders' recordings, and notes on what is left out."""
    files: list[Path] = []
    notes: list[str] = []
    for source in sources:
        if not source.exists():
            raise FactoryError(f"{source} does not exist.")
        files += _in_folder(source, notes) if source.is_dir() else [source]
    files = list({path.resolve(): path for path in files}.values())
    if one_cell:
        _refuse_namesakes(files)
    return files, notes


def may_hold_recordings(folder: Path) -> bool:
    """Judge by the files' endings. HDF5 files are more likely the remains of a dataset."""
    inside = (path for depth in range(_DEEPEST + 1) for path in folder.glob("*/" * depth + "*"))
    return any(
        path.suffix.lower() in READERS or (path.suffix != ".h5" and unread_format(path))
        for path in inside
    )


def _in_folder(folder: Path, notes: list[str]) -> list[Path]:
    passed: list[Path] = []
    files = _collect(folder, _DEEPEST, passed, notes)
    unread = {path: found for path in passed if (found := unread_format(path))}
    if not files:
        for path, (kind, remedy) in unread.items():
            raise FactoryError(f"{path} is {kind}, and that format is not read. {remedy}")
        tables = (
            f" Too few rows of numbers are in {listing(p.name for p in passed)}." if passed else ""
        )
        raise FactoryError(
            f"{folder} holds no recording.{tables} A recording's name ends in "
            f"{listing(READERS, len(READERS))}."
        )
    notes += [f"{path.name} was passed over: it is {kind}." for path, (kind, _) in unread.items()]
    if others := [path.name for path in passed if path not in unread]:
        notes.append(f"Passed over, as they hold no trace: {listing(others)}.")
    return files


def _collect(folder: Path, depth: int, passed: list[Path], notes: list[str]) -> list[Path]:
    """Enter inner folders only if this has no recordings, since they may hold anything."""
    entries = sorted(folder.iterdir(), key=lambda path: file_order(path.name))
    entries = [path for path in entries if not path.name.startswith((".", "~$", "__MACOSX"))]
    files = []
    for path in entries:
        if path.is_dir():
            continue
        if path.suffix.lower() in READERS and not path.exists():
            raise FactoryError(f"{path} is a link to a file that does not exist.")
        if unread_format(path) or (path.suffix.lower() in TEXT_ENDINGS and not _is_table(path)):
            passed.append(path)
        elif path.suffix.lower() in READERS:
            files.append(path)
    inner = [path for path in entries if path.is_dir() and not (path / "fit.json").exists()]
    if files:
        if unvisited := [path.name for path in inner if may_hold_recordings(path)]:
            notes.append(f"The folders within {folder.name} were not read: {listing(unvisited)}.")
    elif depth:
        files = [path for each in inner for path in _collect(each, depth - 1, passed, notes)]
    return files


def _is_table(path: Path) -> bool:
    """Return whether a text is long and numeric enough to be a trace."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).replace(b"\0", b"")  # This also undoes UTF-16.
    lines = head.splitlines()
    if len(lines) < _FEWEST_ROWS:  # sweeps may be rows
        return any(len(line) > 1000 and _ROW_OF_NUMBERS.fullmatch(line[-1000:]) for line in lines)
    # The rows of a trace may have a label, but prose has far fewer digits than letters.
    return len(re.findall(rb"\d", head)) > len(re.findall(rb"[A-Za-z]", head)) / 2


def _refuse_namesakes(files: list[Path]) -> None:
    """Rigs name each cell's files alike, so this shows two cells before any file is read."""
    seen: dict[str, Path] = {}
    for path in files:
        other = seen.setdefault(path.name, path)
        names_a_protocol = re.search(r"[A-Za-z]{2}", re.sub(r"(?i)sweep|trace|ch", "", path.stem))
        if other is not path and names_a_protocol:
            raise FactoryError(
                f"{other.parent} and {path.parent} both have a {path.name}, so they seem to be two "
                "cells. Give one cell's folder; `factory fit --each` fits several."
            )
