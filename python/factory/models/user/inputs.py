"""The files that a user's model has been seen to read."""

import os
from collections.abc import Iterable
from pathlib import Path

from factory.support.errors import FactoryError
from factory.support.file_watch import AS_READ
from factory.support.files import sha256


class FilesRead:
    """Hashes each file when it is first read, and holds every later reading to that."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._states: dict[Path, tuple[int, int]] = {}  # size and time of change, when hashed
        self.hashes: dict[str, str] = {}  # named by the path from `root`

    @property
    def paths(self) -> list[Path]:
        return list(self._states)

    def add(self, files: Iterable[Path]) -> None:
        for file in files:
            status = file.stat()
            if self._states.get(file) == (state := (status.st_size, status.st_ctime_ns)):
                continue
            name, found = os.path.relpath(file, self._root) + AS_READ, sha256(file)
            if self.hashes.setdefault(name, found) != found:
                raise FactoryError(f"{file} changed while it was in use. Restore it.")
            self._states[file] = state


def path_of(name: str, root: Path) -> Path:
    """Return the file that one of those hashes is named for."""
    return Path(os.path.normpath(root / name.removesuffix(AS_READ)))
