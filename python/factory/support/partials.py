"""Files that are still being written, and telling those that a killed job left from a live job's.

A lock cannot tell: with Lustre's `localflock`, every node gets it. So the name says who writes.
"""

import hashlib
import os
import shutil
import socket
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

PARTIAL_SUFFIX = ".partial"
_ABANDONED_S = 3600  # twenty times as long as a shard stays open


def partial_path(folder: Path) -> Path:
    """A name that is unique across processes and hosts."""
    return folder / f".{_host()}-{os.getpid()}-{uuid.uuid4().hex[:16]}{PARTIAL_SUFFIX}"


def remove_abandoned(folder: Path, folders_too: bool = False) -> None:
    """Those of a process on this host that has ended, and any that have long been still."""
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        with suppress(FileNotFoundError):
            if (folders_too or not path.is_dir()) and _is_abandoned(path):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _is_abandoned(path: Path) -> bool:
    host, _, rest = path.name[1:].partition("-")
    if host == _host() and not _is_running(rest.partition("-")[0]):
        return True
    last_write = max(each.stat().st_mtime for each in (path, *path.rglob("*")))
    return time.time() - last_write > _ABANDONED_S


def _is_running(pid: str) -> bool:
    try:
        state = Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return not Path("/proc/self").exists()  # without /proc there is no telling
    return state != "Z"


@cache
def _host() -> str:
    """Equal only where a process's number means the same, as it does not in another container."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(" ".join(marks).encode()).hexdigest()[:12]
