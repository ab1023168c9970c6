"""Making a process log the files that it opens, from Python, hoc or compiled code alike.

On Linux, a small library is preloaded, and stands before the C library's `open` and `fopen`.
Each entry of the log is a letter, a path or a number, and a zero byte.
"""

import os
import platform
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from factory.support.cache import cached
from factory.support.compiler import compiler

READ, WRITTEN, PROCESS = "r", "w", "p"
LOG_VARIABLE, PYTHON_LOG_VARIABLE = "FACTORY_OPENING_LOG", "FACTORY_PYTHON_OPENING_LOG"

_LIBRARY = "libopenings.so"
_SOURCE = Path(__file__).with_name("preload.c")


def logging_environment(log: Path) -> dict[str, str]:
    """Return the variables that make a new process append to `log`, which must exist.

    On another system than Linux, or without a compiler, only what Python itself opens is logged.
    """
    library = None
    if sys.platform == "linux":
        with suppress(OSError, subprocess.CalledProcessError):
            key = [_SOURCE.read_text(), platform.machine(), *platform.libc_ver()]
            library = cached("openings", key, _compile) / _LIBRARY
    if not library:
        return {PYTHON_LOG_VARIABLE: str(log)}
    if {" ", ":"} & set(str(library)):  # which separate the names in LD_PRELOAD
        log.with_name(_LIBRARY).symlink_to(library)
        library = log.with_name(_LIBRARY)
    preloaded = f"{os.environ.get('LD_PRELOAD', '')} {library}".strip()
    return {LOG_VARIABLE: str(log), "LD_PRELOAD": preloaded}


def log_from_python() -> None:
    """Stand in for the library in a process that was meant to have it, and has not."""
    if not (log := os.environ.get(PYTHON_LOG_VARIABLE)):
        return
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.write(descriptor, f"{PROCESS}{os.getpid()}\0".encode())

    def note(kind: str, file: object) -> None:
        if isinstance(file, str | bytes | os.PathLike):
            with suppress(OSError):
                os.write(descriptor, os.fsencode(f"{kind}{Path(os.fsdecode(file)).absolute()}\0"))

    def notice(event: str, arguments: tuple) -> None:
        if event == "open":
            writes = arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_CREAT)
            note(WRITTEN if writes else READ, arguments[0])
        elif event == "ctypes.dlopen":
            note(READ, arguments[0])
        elif event == "import":  # it names a file only for a compiled module
            note(READ, arguments[1])

    sys.addaudithook(notice)


def _compile(folder: Path) -> None:
    flags = "-O1", "-shared", "-fPIC", "-Wl,--as-needed", "-x", "c", _SOURCE, "-ldl"
    subprocess.run([*compiler(), *flags, "-o", folder / _LIBRARY], capture_output=True, check=True)
