"""What only Linux tells about a process. On any other system, each function returns nothing."""

import os
from contextlib import suppress
from pathlib import Path


def cgroup_memory_limits() -> list[int]:
    """Return the limits in bytes that containers and Slurm jobs put on this process."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            root = Path("/sys/fs/cgroup", controllers)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # it is absent, or says "max"
                    limits.append(int((root / folder.relative_to("/") / name).read_text()))
    return limits


def boot_and_container() -> list[str]:
    """Return the identifiers of this boot and of this container's process numbers."""
    marks = []
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return marks


def mapped_files(pid: str) -> set[str]:
    """Return the files in a process's memory, its shared libraries among them."""
    with suppress(OSError):
        lines = os.fsdecode(Path("/proc", pid, "maps").read_bytes()).splitlines()
        return {line[line.index("/") :] for line in lines if "/" in line}
    return set()
