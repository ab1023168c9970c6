"""Calls to the process that runs a user's code, and the reason when it dies."""

import fcntl
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from factory.models.interface import Parameter, Rows
from factory.models.user.host import Answer, CodeFailed, Form, Host
from factory.models.user.loading import Sources
from factory.parallel.child import Child, ChildDied
from factory.support.errors import FactoryError
from factory.support.file_watch import AS_READ, FileWatch
from factory.support.files import sha256

LOADING_LIMIT_S = 600
_STACK_LINES = 110  # Python prints at most 100 frames


class _Crashed(CodeFailed):
    pass


class FilesRead:
    """Hashes each file when it is first read, and holds every later reading to that."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.states: dict[Path, tuple[int, int]] = {}  # size and time of change, when hashed
        self.hashes: dict[str, str] = {}  # named by the path from `root`

    def add(self, files: Iterable[Path]) -> None:
        for file in files:
            status = file.stat()
            if self.states.get(file) == (state := (status.st_size, status.st_ctime_ns)):
                continue
            name, found = os.path.relpath(file, self._root) + AS_READ, sha256(file)
            if self.hashes.setdefault(name, found) != found:
                raise FactoryError(f"{file} changed while it was in use. Restore it.")
            self.states[file] = state


class Runner:
    """Starts its process when one is needed. Once closed, it can be copied or pickled."""

    def __init__(self, sources: Sources, priors: tuple[Parameter, ...]) -> None:
        self.sources, self.priors = sources, priors
        self._child: Child | None = None
        self._watch: FileWatch | None = None
        self.read = FilesRead(sources.root)  # by all of its processes so far
        self.scratch = set[Path]()  # the files that its last row wrote and read back
        self.takes_turns = False  # with all other processes that run the model

    def start(self) -> Form:
        self.close()
        self._watch = FileWatch(self.sources.root)
        with self._watch.watching():
            self._child = Child("Python", Host, self.sources, self.priors)
        self._child.call("greet")
        self._watch.take(keep_processes=True)  # hashing a file is not using it
        try:
            return self._call("load", limit_s=LOADING_LIMIT_S)
        except CodeFailed as error:
            self.close()
            raise FactoryError(f"The model in {self.sources.root} cannot load: {error}") from None

    def simulate(self, rows: Rows, limit_s: float) -> Answer:
        """Return the code's answer, or raise CodeFailed with the reason that there is none."""
        try:
            return self._call("simulate", rows, limit_s=limit_s)
        except _Crashed:
            # It may have been killed from outside. The code's own crash will come again.
            return self._call("simulate", rows, limit_s=limit_s)

    def printed(self) -> str:
        """Return the last lines that the last call printed."""
        return self._child.output() if self._child else ""

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            child.close()
        watch, self._watch = self._watch, None
        if watch:
            watch.close()

    def _call(self, method: str, *arguments: object, limit_s: float) -> Any:
        if not self._child:
            self.start()
        assert self._child and self._watch
        try:
            try:
                with self._turn() if self.takes_turns else nullcontext():
                    return self._child.call(method, *arguments, limit_s)
            finally:  # a file may be why a row fails
                use = self._watch.take(keep_processes=method == "load")
                self.read.add(use.read)
                self.scratch = use.scratch
        except ChildDied as death:
            place = self._place_in(self._child.output(_STACK_LINES))
            self.close()
            ending = str(death).partition(".")[0]
            if "SIGALRM" in ending:
                reason = f"{place}: timed out: over the time_limit of {limit_s:g} s"
                raise CodeFailed(reason) from None
            raise _Crashed(f"{place}: crashed: {ending}") from None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self.sources.model.open("rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:
                raise FactoryError(
                    f"{self.sources.model} cannot be locked, so one row could get the file that "
                    "another wrote. Let the model write in a tempfile.TemporaryDirectory()."
                ) from None
            yield

    def _place_in(self, output: str) -> str:
        """Find the innermost of the user's lines in the stack that a dying process printed."""
        names = {
            path.encode("ascii", "backslashreplace").decode(): name
            for path, name in self.sources.names.items()
        }
        for path, line in re.findall(r'File "(.*)", line (\d+) in ', output):
            if path in names:
                return f"{names[path]}, line {line}"
        return self.sources.model.name
