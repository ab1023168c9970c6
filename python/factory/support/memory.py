"""How much memory a job may still take."""

from factory.support.errors import FactoryError
from factory.support.linux import cgroup_memory_limits

PROCESS_BYTES = 2e8  # of Python with NumPy, SciPy and HDF5, before any work


def available_bytes() -> int:
    """Return the machine's free memory, or the limit of a container or Slurm job if it is less."""
    import psutil

    return min([psutil.virtual_memory().available, *cgroup_memory_limits()])


def workers_that_fit(workers: int, bytes_each: float) -> int:
    """Limit the workers to those that memory can hold, but keep at least one."""
    return max(1, min(workers, int(available_bytes() // bytes_each))) if bytes_each else workers


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    if needed_bytes > (free := available_bytes()):
        raise FactoryError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. {remedy}"
        )
