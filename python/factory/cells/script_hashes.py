"""The hashes of the files that a cell's scripts read.

They are named without their folders, so that they hold wherever a release or a user puts the files.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from factory.support.file_watch import AS_READ
from factory.support.files import sha256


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
