"""What a launcher has given this process."""

import os
import re
import subprocess
import sys
from contextlib import suppress

from factory.support.arguments import optional, whole_number

MOST_WORKERS = 4096
_TASK_COUNTS = ("HOROVOD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_NETWORK = "MPIR_CVAR_CH4_NETMOD"
# This runs in a process of its own, since this one's MPI must start with its usual settings.
_DESCRIBE_MPI = (
    "import mpi4py; mpi4py.rc.initialize = False; "
    "from mpi4py import MPI; print(MPI.Get_library_version())"
)


def launched_tasks() -> int:
    """Return how many copies of this program horovodrun, mpiexec or srun started."""
    # The innermost launcher's comes first. But a 1 may be inherited, as from a batch script's srun.
    counts = (int(os.environ.get(name) or 1) for name in _TASK_COUNTS)
    return next((count for count in counts if count > 1), None) or _tasks_under_pals()


def _tasks_under_pals() -> int:
    """Count the tasks of Cray's launcher, which tells each only its rank and its node's count."""
    if "PALS_RANKID" not in os.environ:
        return 1
    counts = [int(os.environ["PALS_RANKID"]) + 1, int(os.environ.get("PALS_LOCAL_SIZE") or 1)]
    with suppress(ImportError, RuntimeError):
        from mpi4py import MPI

        counts.append(MPI.COMM_WORLD.size)
    return max(counts)


def is_first_task() -> bool:
    """Return whether this task speaks for all. In a job of several, MPI has started by now."""
    if launched_tasks() == 1:
        return True
    from mpi4py import MPI

    return MPI.COMM_WORLD.rank == 0


def prefer_short_pmi_lines() -> None:
    """Keep MPICH off UCX under srun. Call this before MPI starts.

    Over UCX, MPICH sends Slurm's PMI2 lines that can be too long for it, and a launch then fails
    now and again (pmodels/mpich issue 6924). A library that also has OFI is told to use that.
    """
    if "SLURM_STEP_NUM_TASKS" not in os.environ or _NETWORK in os.environ:
        return
    probe = subprocess.run([sys.executable, "-c", _DESCRIBE_MPI], capture_output=True, text=True)
    if re.search(r"MPICH Device:\s*ch4:(?=.*ucx)(?=.*ofi)", probe.stdout):
        os.environ[_NETWORK] = "ofi"


def available_cores() -> int:
    """Count the cores that this process may use. Not every Slurm site binds a task to its own."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cores_per_task() or cores or 1)


def count_workers(asked: int | None, ranks: int = 1) -> int:
    """Return how many workers this process starts, as one of `ranks` processes."""
    default = available_cores() if ranks == 1 else cores_per_task() or 1
    return optional(whole_number, asked, "workers", 1, MOST_WORKERS) or default


def cores_per_task() -> int | None:
    return int(os.environ.get("SLURM_CPUS_PER_TASK") or 0) or None
