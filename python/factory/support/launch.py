"""What a launcher has given this process."""

import os

_TASK_COUNTS = ("HOROVOD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_tasks() -> int:
    """How many copies of this program horovodrun, mpiexec or srun started."""
    return int(next(filter(None, map(os.environ.get, _TASK_COUNTS)), 1))


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
