"""The hashes of a cell's files, under names that hold wherever a release or a user puts them."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from factory.cells.mechanisms import portable_text
from factory.support.errors import FactoryError
from factory.support.file_watch import AS_READ
from factory.support.files import read_text, sha256


def hashes_of_reading(cell: str, files: Iterable[Path]) -> dict[str, str]:
    """Return a hash for each content and name. Namesakes are numbered in their order."""
    hashes, count = {}, Counter[str]()
    for name, digest in dict.fromkeys((file.name, sha256(file)) for file in files):
        count[name] += 1
        number = f" (number {count[name]})" if count[name] > 1 else ""
        hashes[f"{cell}/{name}{number}{AS_READ}"] = digest
    return hashes


def names_and_hashes(cell: str, hashes: Mapping[str, str]) -> set[tuple[str, str]]:
    """Return the name and the hash of each file that this cell of a dataset read."""
    key = re.compile(rf"{re.escape(cell)}/(.+?)(?: \(number \d+\))?{AS_READ}", re.DOTALL)
    return {(found[1], value) for name, value in hashes.items() if (found := key.fullmatch(name))}


def hashes_by_name(cell: str, files: list[Path], mod_files: list[Path]) -> dict[str, str]:
    hashes = {f"{cell}/{path.name}": sha256(path) for path in files + mod_files}
    for path in mod_files:
        if "INCLUDE" in read_text(path):
            # A missing include stops the compiler, but only if the cell uses that mechanism.
            with suppress(FactoryError):
                hashes[f"{cell}/{path.name} with its includes"] = hash_of(portable_text(path))
    return hashes


def hashes_by_path(cell: str, home: Path, files: list[Path]) -> dict[str, str]:
    """Return hashes by the path from `home`, since two folders may have files of one name."""
    return {f"{cell}/{os.path.relpath(path, home)}": sha256(path) for path in files}


def hash_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
