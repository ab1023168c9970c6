"""Files that are still being written, and telling those that a killed job left from a live job's.

A lock cannot tell: with Lustre's `localflock`, every node gets it. So the name says who writes.
"""

import hashlib
import os
import re
import shutil
import socket
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

PARTIAL_SUFFIX = ".partial"
_ABANDONED_S = 3600  # twenty times as long as a shard stays open
_NAME = re.compile(r"\.[0-9a-f]{12}-\d+-[0-9a-f]{16}" + re.escape(PARTIAL_SUFFIX))
_MANY_FILES, _SWEEP_SHARE = 1000, 0.01

_next_sweeps: dict[Path, float] = {}  # for the folders of many files


def partial_path(folder: Path) -> Path:
    """A name that is unique across processes and hosts."""
    return folder / f".{_host()}-{os.getpid()}-{uuid.uuid4().hex[:16]}{PARTIAL_SUFFIX}"


def remove_abandoned(folder: Path, folders_too: bool = False) -> None:
    """Those of a process on this host that has ended, and any that have long been still."""
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        with suppress(FileNotFoundError):
            if (folders_too or not path.is_dir()) and _is_abandoned(path):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def sweep(folder: Path) -> None:
    """Remove the abandoned partial files from a folder that may hold a user's own files too.

    Writers call it for every file, so a folder of many files is passed over for long enough
    to keep the listing to a hundredth of the time.
    """
    folder, started = folder.absolute(), time.monotonic()
    if started < _next_sweeps.get(folder, 0):
        return
    try:
        names = os.listdir(folder)  # noqa: PTH208
    except OSError:
        return
    ours = [name for name in names if _NAME.fullmatch(name)]
    if len(names) > _MANY_FILES:
        _next_sweeps[folder] = started + (time.monotonic() - started) / _SWEEP_SHARE
    for path in (folder / name for name in ours):
        with suppress(OSError):  # it has just been finished, or is another user's
            if path.is_file() and _is_abandoned(path):
                path.unlink()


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
