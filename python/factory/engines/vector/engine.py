"""Compiles a program for this CPU, and runs it."""

import os
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from factory import _core
from factory.engines.experiment import Experiment, Traces, Unsupported
from factory.engines.vector.program import Program
from factory.support.cache import cached

# No -ffast-math: NaN marks a diverged lane and an unusable table row.
_FLAGS = (
    "-std=c++17 -O2 -ftree-vectorize -march=native -ffp-contract=fast -fno-math-errno "
    "-fno-trapping-math -fPIC -fvisibility=hidden"
)


def _command() -> list[str]:
    compiler, extra = os.environ.get("CXX", "c++"), os.environ.get("FACTORY_CXXFLAGS", "")
    return shlex.split(f"{compiler} {_FLAGS} {extra}")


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
    """The compiler's predefined macros: its version, and every instruction set that it may use."""
    return "\n".join(sorted(_run((*command, "-dM", "-E", "-x", "c++", "-"), "").splitlines()))


def describe_compiler() -> tuple[str, set[str]]:
    """Its name and version, and the macros that it defines for this CPU."""
    command = tuple(_command())
    macros = {line.split()[1] for line in _machine_kind(command).splitlines()}
    return _run((command[0], "--version"), "").partition("\n")[0], macros


def compile_kernel(source: str) -> Path:
    command = tuple(_command())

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


class VectorEngine:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._kernel = _core.CableKernel(str(compile_kernel(program.source)))
        self.lanes = self._kernel.lanes

    def run(self, experiment: Experiment, values: np.ndarray, seeds: np.ndarray) -> Traces:
        """The seeds go unused: a stochastic mechanism is never translated."""
        program = self._program
        axial_us = program.cables.conductance_us(values, len(program.parent))
        runs = [
            self._kernel.run(
                parent=program.parent,
                kind=program.kind,
                inputs=program.inputs,
                parameters=values,
                axial_us=axial_us,
                stimulus=experiment.currents_na[index],
                electrode=electrode,
                probes=program.probes,
                dt_ms=experiment.dt_ms,
                v_init_mv=program.v_init_mv,
                target_mv=() if experiment.target_mv is None else experiment.target_mv[index],
                nudge_tau_ms=experiment.nudge_tau_ms,
                capacitance_nf=program.capacitance_nf,
                weights=program.weights,
            )
            for index, electrode in enumerate(program.electrodes)
        ]
        return Traces(runs[0][:, None] if len(runs) == 1 else np.stack(runs, axis=1))

    def close(self) -> None:
        del self._kernel
