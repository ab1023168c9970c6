"""Compiling a kernel's source for this CPU, once."""

import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from factory import _core
from factory.engines.interface import Unsupported
from factory.support.cache import cached
from factory.support.compiler import compiler

# No -ffast-math: NaN marks a diverged lane and an unusable table row.
_FLAGS = (
    "-std=c++17 -O2 -ftree-vectorize -ffp-contract=fast -fno-math-errno -fno-trapping-math "
    "-fPIC -fvisibility=hidden"
)
# GCC then interleaves independent chains, as Clang does by itself. Very long code takes it minutes.
_GCC_SCHEDULING, _MOST_SCHEDULED_BYTES = ("-fschedule-insns", "-fsched-pressure"), 100_000


def _command() -> tuple[str, ...]:
    """Return the compiler and its flags, with the one for this CPU if the compiler knows it."""
    start, extra = (*compiler(), *_FLAGS.split()), os.environ.get("FACTORY_CXXFLAGS", "")
    native = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    try:
        _machine_kind(command := (*start, native, *shlex.split(extra)))
    except Unsupported:
        return (*start, *shlex.split(extra))
    return command


def _run(command: tuple[str, ...], text: str) -> str:
    try:
        result = subprocess.run(command, input=text, capture_output=True, text=True)
    except OSError:
        raise Unsupported(f"no C++ compiler ('{command[0]}'; install one, or set CXX)") from None
    if result.returncode:
        errors = [line for line in result.stderr.splitlines() if "error" in line]
        raise Unsupported(f"a failure of {command[0]} ({(errors or [result.stderr])[0].strip()})")
    return result.stdout


@cache
def _machine_kind(command: tuple[str, ...]) -> str:
    """Return the predefined macros, which give the compiler's version and instruction sets."""
    return "\n".join(sorted(_run((*command, "-dM", "-E", "-x", "c++", "-"), "").splitlines()))


def describe_compiler() -> tuple[str, set[str]]:
    """Return the compiler's name and version, and the macros that it defines for this CPU."""
    command = _command()
    macros = {line.split()[1] for line in _machine_kind(command).splitlines()}
    return _run((command[0], "--version"), "").partition("\n")[0], macros


def compile_kernel(source: str) -> Path:
    command = _command()
    if "__clang__" not in _machine_kind(command) and len(source) < _MOST_SCHEDULED_BYTES:
        command += _GCC_SCHEDULING

    def build(folder: Path) -> None:
        (folder / "kernel.cpp").write_text(source)  # kept for whoever wants to read it
        with tempfile.TemporaryDirectory() as headers:
            for name, text in _core.KERNEL_HEADERS.items():
                Path(headers, name).parent.mkdir(exist_ok=True)
                Path(headers, name).write_text(text)
            files = str(folder / "kernel.cpp"), "-o", str(folder / "kernel.so")
            _run((*command, "-shared", "-I", headers, *files), "")

    key = [source, *_core.KERNEL_HEADERS.values(), *command, _machine_kind(command)]
    return cached("kernels", key, build) / "kernel.so"
