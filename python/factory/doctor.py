"""What a machine or container can do. Each check tries the real thing."""

import fcntl
import os
import platform
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from psutil import disk_partitions
from rich.filesize import decimal

from factory.dataset.layout import MOST_SHARDS
from factory.engines.vector.compiling import describe_compiler
from factory.generate.single import simulate
from factory.parallel.child import Child
from factory.parallel.launch import available_cores
from factory.parallel.ranks import Ranks, launcher_advice, loaded_mpi_library
from factory.support.cache import cache_folder
from factory.support.compiler import is_overruled
from factory.support.errors import FactoryError, describe_os_error, listing

OK, LIMITED, FAULT = "ok", "limited", "FAULT"  # limited: something optional is absent or slow

_INSTRUCTION_SETS = {"__AVX512F__": "AVX-512", "__AVX2__": "AVX2", "__ARM_NEON": "NEON"}
# Only one rank prints: unbuffered, the words of two would mix.
_MPI_PROBE = (
    "from mpi4py import MPI; comm = MPI.COMM_WORLD; "
    "from factory.parallel.ranks import loaded_mpi_library; "
    "comm.rank or print(comm.size, MPI.get_vendor()[0], end='\\n' + loaded_mpi_library())"
)


@dataclass(frozen=True)
class Check:
    name: str
    result: str
    detail: str


def examine(folder: Path) -> list[Check]:
    """Run every check. Under a launcher, rank 0 speaks for all and the others return nothing."""
    try:
        ranks = Ranks()
    except FactoryError as error:
        return [Check("MPI", FAULT, str(error))]
    blind = [rank for rank, sees in enumerate(ranks.gather(folder.is_dir())) if not sees]
    if not ranks.leads:
        return []
    groups: dict[str, Callable[[], Iterator[Check]]] = {
        "Compiler": _compiler,
        "NEURON": _engines,
        "MPI": lambda: _mpi(ranks.size),
        "Limits": _limits,
        "TensorFlow": _learning,
        "File system": lambda: _file_system(folder, blind),
    }
    checks: list[Check] = []
    for name, group in groups.items():
        try:
            checks.extend(group())
        except (FactoryError, RuntimeError, subprocess.TimeoutExpired) as error:
            checks.append(Check(name, FAULT, str(error)))
        except OSError as error:
            checks.append(Check(name, FAULT, describe_os_error(error)))
    return checks


def _compiler() -> Iterator[Check]:
    name, macros = describe_compiler()
    if is_overruled():
        yield Check("Compiler", LIMITED, f"{name}, since CXX names none that exists here. Unset it")
    else:
        yield Check("Compiler", OK, name)
    found = next((name for macro, name in _INSTRUCTION_SETS.items() if macro in macros), None)
    detail = f"{found or 'no wide vectors'} on {platform.machine()}; cores: {available_cores()}"
    yield Check("Instruction set", OK if found else LIMITED, detail)


def _engines() -> Iterator[Check]:
    def trace(engine: str) -> np.ndarray:
        return simulate("hh-7", engine=engine)["voltage"].values

    reference = trace("neuron")
    yield Check("NEURON", OK, f"{version('neuron')} compiles and runs; cache: {cache_folder()}")
    rms_mv = float(np.sqrt(np.mean((trace("vector") - reference) ** 2)))
    detail = f"differs from NEURON by {rms_mv:.2g} mV RMS on a test cell"
    yield Check("Vector engine", OK if rms_mv < 0.05 else FAULT, detail)


def _mpi(ranks: int) -> Iterator[Check]:
    if ranks > 1:
        yield Check("MPI", OK, f"the launcher and the library both count {ranks} ranks")
        yield Check("MPI library", OK, loaded_mpi_library())
        return
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    launcher = [mpiexec, "-n", "2"] if mpiexec else []
    probe = subprocess.run(
        [*launcher, sys.executable, "-c", _MPI_PROBE],
        stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60,
    )  # fmt: skip
    size, _, vendor = probe.stdout.partition("\n")[0].partition(" ")
    if probe.returncode or not size.isdigit():
        cause = probe.stderr.strip().rpartition("\n")[2] if find_spec("mpi4py") else "no mpi4py"
        yield Check(
            "MPI", LIMITED, f"{cause}. Install the extra `mpi` or `mpich`, or use job arrays"
        )
    elif mpiexec and size != "2":
        yield Check("MPI", LIMITED, f"{mpiexec} is another library's. {launcher_advice(vendor)}")
    else:
        yield Check(
            "MPI", OK, f"{launcher_advice(vendor)} To test a launcher, start this command with it."
        )
        yield Check("MPI library", OK, probe.stdout.partition("\n")[2])


def _limits() -> Iterator[Check]:
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if 0 <= files < MOST_SHARDS + 50:
        detail = f"{files}, so plain h5py may read zeros from a large dataset. Raise it with ulimit"
        yield Check("Open files", LIMITED, detail)
    if scontrol := shutil.which("scontrol"):
        command = [scontrol, "show", "config"]
        with suppress(subprocess.TimeoutExpired):
            shown = subprocess.run(command, capture_output=True, text=True, timeout=5).stdout
            if found := re.findall(r"^(KillOnBadExit|WaitTime)\s*= [1-9]", shown, re.MULTILINE):
                detail = (
                    f"it sets {listing(found)}, which the scripts in jobs/ allow for: use those"
                )
                yield Check("Slurm", LIMITED, detail)


def _start_tensorflow() -> object:
    from factory.learn.machine import Machine

    return Machine()


def _learning() -> Iterator[Check]:
    if not find_spec("tensorflow"):
        yield Check(
            "TensorFlow", LIMITED, "absent, so no training. Install the extra `train` or `gpu`"
        )
        yield from (Check(name, LIMITED, "needs TensorFlow") for name in ("GPUs", "Horovod"))
        return
    with closing(Child("TensorFlow", _start_tensorflow)) as child:  # it may crash as it loads
        release, has_cuda, gpus = child.call("tensorflow")
        yield Check("TensorFlow", OK, release)
        why = "none is visible" if has_cuda else "this TensorFlow is for CPUs; see the extra `gpu`"
        yield Check("GPUs", OK if gpus else LIMITED, str(gpus or why))
        if horovod := child.call("horovod"):
            srun = "" if "MPI" in horovod[1] else "; for srun, build it with HOROVOD_WITH_MPI=1"
            yield Check("Horovod", OK, f"{horovod[0]} with {', '.join(horovod[1])}{srun}")
        else:
            yield Check("Horovod", LIMITED, "absent, so one process trains. Run `make horovod`")


def _has_local_locks(folder: Path) -> bool:
    """Return whether the options of a Lustre or NFS mount keep its locks to one node."""
    above = [m for m in disk_partitions(all=True) if folder.resolve().is_relative_to(m.mountpoint)]
    options = max(above, key=lambda mount: len(mount.mountpoint)).opts.split(",") if above else []
    return not {"localflock", "local_lock=all", "local_lock=flock", "nolock"}.isdisjoint(options)


def _file_system(folder: Path, blind_ranks: list[int]) -> Iterator[Check]:
    if blind_ranks:
        raise FactoryError(f"Rank {blind_ranks[0]} sees no folder {folder}. Name a shared one.")
    if not os.access(folder, os.W_OK):
        yield Check("File system", LIMITED, f"{folder.absolute()} is read-only. Name another")
        return
    with tempfile.TemporaryDirectory(dir=folder, prefix=".doctor") as scratch:
        with Path(scratch, "file").open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                lacks = []
            except OSError:
                lacks = ["no locks, so a second job on one folder is not refused"]
            if not lacks and _has_local_locks(folder):
                lacks = ["locks hold on one node only, so a second job on another is not refused"]
        try:
            Path(scratch, "link").symlink_to("file")
        except OSError:
            lacks.append("no symbolic links, which job arrays need")
    free = f"{folder.absolute()} has {decimal(shutil.disk_usage(folder).free)} free"
    lustre = ["lfs is there to set striping"] if shutil.which("lfs") else []
    yield Check("File system", LIMITED if lacks else OK, "; ".join([free, *lacks, *lustre]))
