"""An object that lives in a process of its own, so that its crash is not ours."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import IO, Any

from factory.parallel.stopping import signals_blocked
from factory.support.errors import FactoryError
from factory.support.file_watch import watched_environment
from factory.support.opening_log import log_from_python

# Each child gets one core, and a library's thread pool would not survive a fork.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_PR_SET_PDEATHSIG = 1
_MOST_OUTPUT_BYTES = 2**24


class ChildDied(FactoryError):
    """The process ended without answering."""


class Child:
    """Starts a new interpreter, calls `create(*arguments)` there and serves that object's methods.

    Starting does not wait. If `create` fails, the first answer is its error. A FactoryError
    crosses as itself. The child's output is captured, and quoted if it dies.
    """

    def __init__(self, name: str, create: Callable[..., object], *arguments: object) -> None:
        self.name = name
        self.connection, theirs = Pipe()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        program = "import sys; sys.path[:] = sys.argv[2:]; import factory.parallel.child as c; "
        folders = [str(Path(folder).absolute()) for folder in sys.path]
        with theirs, signals_blocked():  # the parent decides what they mean
            self._process = subprocess.Popen(
                [sys.executable, "-Pc", program + "c.serve()", str(theirs.fileno()), *folders],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                env=os.environ | _ONE_THREAD | watched_environment(),
            )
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
        """The last lines that the child printed."""
        return last_lines(self._log, lines)

    def output_from_start(self) -> str:
        return os.pread(self._log.fileno(), _MOST_OUTPUT_BYTES, 0).decode(errors="replace")

    def close(self) -> None:
        self.connection.close()  # an idle child takes this as the sign to leave
        try:
            self._process.wait(0 if self._busy else 10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._log.close()


def describe_exit(code: int) -> str:
    """How a process ended, from an exit code that is negative for a signal."""
    return f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"


def last_lines(log: IO[bytes], count: int = 8) -> str:
    size = os.fstat(log.fileno()).st_size
    text = os.pread(log.fileno(), 4096, max(0, size - 4096)).decode(errors="replace")
    return "\n".join([line for line in text.splitlines() if line.strip()][-count:])


def die_with_parent() -> None:
    """On Linux, leave no orphan behind when the parent is killed in the middle of a long call."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def serve() -> None:
    """The child's main loop."""
    die_with_parent()
    log_from_python()
    connection = Connection(int(sys.argv[1]))
    os.set_inheritable(connection.fileno(), False)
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
