"""How much memory a job may still take."""

import os
import re
from contextlib import suppress
from pathlib import Path

from factory.support.errors import FactoryError

PROCESS_BYTES = 2e8  # of Python with NumPy, SciPy and HDF5, before any work


def available_bytes() -> int:
    """The machine's free memory, or less under the limit of a container or a Slurm job."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        free = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits += [1024 * int(kilobytes) for kilobytes in free]
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            root = Path("/sys/fs/cgroup", controllers)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # it is absent, or says "max"
                    limits.append(int((root / folder.relative_to("/") / name).read_text()))
    return min(limits)


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    if needed_bytes > (free := available_bytes()):
        raise FactoryError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. {remedy}"
        )
