"""Which files a model's processes read and write."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from factory.support.installed import Surroundings
from factory.support.linux import mapped_files
from factory.support.openings.log import LOG_VARIABLE, PROCESS, WRITTEN, logging_environment

# This ends the name of the hash of each file that a model was seen to read.
AS_READ = " as read"

_environment: ContextVar[dict[str, str] | None] = ContextVar("watch", default=None)


def hashes_as_read(hashes: Mapping[str, str]) -> dict[str, str]:
    """Return those of a dataset's hashes that are of files which its model was seen to read."""
    return {name: value for name, value in hashes.items() if name.endswith(AS_READ)}


def watched_environment() -> dict[str, str]:
    """Return the variables for a process that starts now. There are none outside `watching`."""
    return _environment.get() or {}


@dataclass(frozen=True)
class FileUse:
    read: list[Path]  # inputs, in the order of their first opening
    scratch: set[Path]  # files that were written, and then read


class FileWatch:
    """A watch on the processes of the model in the folder `top`, and on those that they start."""

    def __init__(self, top: Path) -> None:
        self._top, self._surroundings = top, Surroundings(top)
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log").open("a+b", buffering=0)  # noqa: SIM115
        self._variables = logging_environment(Path(self._log.name))
        self._written = set[Path]()

    @property
    def sees_only_python(self) -> bool:
        return LOG_VARIABLE not in self._variables

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Watch each `Child` that this thread starts within the block, for as long as it lives."""
        token = _environment.set(self._variables)
        try:
            yield
        finally:
            _environment.reset(token)

    def take(self, keep_processes: bool = False) -> FileUse:
        """Return what was opened since the last call. The processes must be idle.

        A process's libraries are looked at once; with `keep_processes`, in the next call too.
        """
        self._log.seek(0)
        if not (entries := os.fsdecode(self._log.read()).split("\0")[:-1]):
            return FileUse([], set())
        self._log.truncate(0)
        if keep_processes:
            self._log.write("".join(f"{e}\0" for e in entries if e[0] == PROCESS).encode())
        read, scratch, written = dict[Path, None](), set[Path](), set[Path]()
        for kind, path in self._openings(entries):
            if kind == WRITTEN:
                written.add(path)
            elif path in written:
                scratch.add(path)
            else:
                read[path] = None
        self._written |= {path for path in written if path.exists()}
        return FileUse([p for p in read if p not in self._written and p.is_file()], scratch)

    def close(self) -> None:
        self._log.close()
        self._folder.cleanup()

    def _openings(self, entries: list[str]) -> Iterator[tuple[str, Path]]:
        for entry in entries:
            kind, text = entry[0], entry[1:]
            for file in self._libraries_of(text) if kind == PROCESS else [_normal(text)]:
                if not self._surroundings.hold(file):
                    yield kind, Path(file)

    def _libraries_of(self, process: str) -> list[str]:
        """Return the model's own libraries, which the dynamic loader opens without `open`."""
        return sorted(file for file in mapped_files(process) if file.startswith(f"{self._top}/"))


def _normal(file: str) -> str:
    """Normalise a path but keep its links: a file linked into a model's folder is the model's."""
    normal = os.path.normpath(file)
    return os.path.realpath(file) if ".." in file and not Path(normal).exists() else normal
