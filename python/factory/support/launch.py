"""What a launcher has given this process."""

import os

_TASK_COUNTS = ("HOROVOD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_tasks() -> int:
    """How many copies of this program horovodrun, mpiexec or srun started."""
    return int(next(filter(None, map(os.environ.get, _TASK_COUNTS)), 1))


def available_cores() -> int:
    """Those that this process may use. Not every Slurm site binds a task to its own."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cores_per_task() or cores or 1)


def cores_per_task() -> int | None:
    return int(os.environ.get("SLURM_CPUS_PER_TASK") or 0) or None
