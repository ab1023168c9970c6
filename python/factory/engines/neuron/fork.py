"""Work in a fork of a NEURON process, which is then thrown away with whatever it changed."""

import os
import re
import signal
import tempfile
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Pipe
from typing import IO, TypeVar

from factory.parallel.child import describe_exit, last_lines
from factory.parallel.lifeline import die_with_parent, new_lifeline

Result = TypeVar("Result")
# Some of NEURON's errors have no text of their own, and follow the line that explains them.
_ERROR = re.compile(r"^\w*(?:NEURON|Error): .*\S|^.*(?=\nNEURON: *$)", re.MULTILINE)


def in_fork(work: Callable[[], Result], limit_s: float) -> Result | str:
    """Return the result, or why there is none. Raise ChildProcessError for a crash."""
    reader, writer = Pipe(duplex=False)
    forks_end, lifeline = new_lifeline()
    with reader, forks_end, lifeline, tempfile.TemporaryFile() as output:
        pid = os.fork()
        if pid == 0:
            try:
                die_with_parent(forks_end.fileno())
                writer.send(_run_forked(work, output))
            finally:
                os._exit(0)
        writer.close()
        result: Result | str | None = f"timed out: over the time_limit of {limit_s:g} s"
        if not reader.poll(limit_s):
            os.kill(pid, signal.SIGKILL)
        else:
            try:
                result = reader.recv()
            except (EOFError, OSError):
                result = None
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if result is None:
        raise ChildProcessError(f"crashed: NEURON {describe_exit(code)}")
    return result


def attempt(work: Callable[[], Result], limit_s: float) -> Result | str:
    """Call `in_fork`, and return a crash too as a reason once it has come twice."""
    with suppress(ChildProcessError):  # It may have been killed from outside.
        return in_fork(work, limit_s)
    try:
        return in_fork(work, limit_s)
    except ChildProcessError as crash:
        return str(crash)


def _run_forked(work: Callable[[], Result], output: IO[bytes]) -> Result | str:
    for stream in (1, 2):
        os.dup2(output.fileno(), stream)
    try:
        return work()
    except Exception as error:
        printed = _ERROR.findall(last_lines(output, 100))
        return "hoc error: " + " ".join((printed[0] if printed else str(error)).split())
