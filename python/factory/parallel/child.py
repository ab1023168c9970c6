"""An object that lives in a process of its own, so that its crash is not ours."""

import os
import resource
import signal
import subprocess
import sys
import tempfile
import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import IO, Any

from factory.parallel.lifeline import die_with_parent, new_lifeline
from factory.parallel.stopping import signals_blocked
from factory.support.errors import FactoryError
from factory.support.file_watch import watched_environment
from factory.support.openings.log import log_from_python

# Each child gets one core, and a library's thread pool would not survive a fork.
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_PROGRAM = "import sys; sys.path[:] = sys.argv[3:]; import factory.parallel.child as c; c.serve()"
_MOST_OUTPUT_BYTES = 2**24


class ChildDied(FactoryError):
    """The process ended without answering."""


class Child:
    """A new interpreter, which calls `create(*arguments)` and serves that object's methods.

    Starting does not wait. If `create` fails, the first answer is its error. A FactoryError
    crosses as itself. The child's output is captured, and quoted if it dies.
    """

    def __init__(self, name: str, create: Callable[..., object], *arguments: object) -> None:
        self.name = name
        self.connection, theirs = Pipe()
        their_lifeline, lifeline = new_lifeline()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        _make_room_for_files(self._log.fileno())
        ends = theirs.fileno(), their_lifeline.fileno()
        folders = [str(Path(folder).absolute()) for folder in sys.path]
        with theirs, their_lifeline, signals_blocked():  # the parent decides what they mean
            self._process = subprocess.Popen(
                [sys.executable, "-Pc", _PROGRAM, *map(str, ends), *folders],
                pass_fds=ends,
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                env=os.environ | _ONE_THREAD | watched_environment(),
            )
        self._dismiss = weakref.finalize(self, _dismiss, self._process, self.connection, lifeline)
        self._dismiss.atexit = False
        self._greeting: tuple | None = (create, arguments)
        self._busy = False

    def send(self, method: str, *arguments: object) -> None:
        """Start a call; `receive` collects its result."""
        self._busy = True
        try:
            if self._greeting:
                self.connection.send(self._greeting)
                self._greeting = None
            self.connection.send((method, arguments))
        except ConnectionError:
            pass  # `receive` finds the connection closed, and says why

    def receive(self) -> Any:
        try:
            result, error = self.connection.recv()
        except (EOFError, OSError):
            ending = describe_exit(self._process.wait())
            raise ChildDied(f"{self.name} {ending}. {self.output()}".strip()) from None
        self._busy = False
        if error:
            raise error
        return result

    def call(self, method: str, *arguments: object) -> Any:
        self.send(method, *arguments)
        return self.receive()

    def output(self, lines: int = 8) -> str:
        """Return the last lines that the child printed."""
        return last_lines(self._log, lines)

    def output_from_start(self) -> str:
        return os.pread(self._log.fileno(), _MOST_OUTPUT_BYTES, 0).decode(errors="replace")

    def close(self) -> None:
        if self._busy:
            self._process.kill()
        self._dismiss()
        self._log.close()


def _dismiss(process: subprocess.Popen, connection: Connection, lifeline: Connection) -> None:
    connection.close()  # an idle child takes this as the sign to tidy up and leave
    with lifeline, suppress(subprocess.TimeoutExpired):
        process.wait(10)
    process.kill()
    process.wait()


def _make_room_for_files(newest_descriptor: int) -> None:
    """Double the soft limit on open files once half of it is used. Each child takes three."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < 2 * newest_descriptor:
        with suppress(OSError, ValueError):  # macOS has a ceiling below its hard limit
            wanted = 2 * soft if hard == resource.RLIM_INFINITY else min(2 * soft, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def describe_exit(code: int) -> str:
    """Say how a process ended, given an exit code that is negative for a signal."""
    return f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"


def last_lines(log: IO[bytes], count: int = 8) -> str:
    size = os.fstat(log.fileno()).st_size
    text = os.pread(log.fileno(), 4096, max(0, size - 4096)).decode(errors="replace")
    return "\n".join([line for line in text.splitlines() if line.strip()][-count:])


def serve() -> None:
    """Answer the parent's calls until it closes the connection."""
    ours, lifeline = map(int, sys.argv[1:3])
    die_with_parent(lifeline)
    log_from_python()
    os.set_inheritable(ours, False)
    os.set_inheritable(lifeline, False)
    connection = Connection(ours)
    del sys.argv[1:]
    target = None
    try:
        create, creation_arguments = connection.recv()
        while True:
            method, arguments = connection.recv()
            try:
                target = create(*creation_arguments) if target is None else target
                answer: tuple = getattr(target, method)(*arguments), None
            except (FactoryError, OSError) as error:
                answer = None, error
            except Exception:
                answer = None, RuntimeError(f"In a child process:\n{traceback.format_exc()}")
            connection.send(answer)
    except (EOFError, ConnectionError):
        getattr(target, "close", lambda: None)()
        os._exit(0)  # a model's own exit handlers could hang
