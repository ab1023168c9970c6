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

from factory.support.linux import boot_and_container

PARTIAL_SUFFIX = ".partial"
_ABANDONED_S = 3600  # twenty times as long as a shard stays open
# The names that the first release gave do not say who writes.
_NAME = re.compile(rf"\.(([0-9a-f]{{12}})-(\d+)-[0-9a-f]{{16}}|[0-9a-f]{{32}})\{PARTIAL_SUFFIX}")
_MANY_FILES, _SWEEP_SHARE = 1000, 0.01

_next_sweeps: dict[Path, float] = {}  # for the folders of many files


def partial_path(folder: Path) -> Path:
    """Return a path in the folder that is unique across processes and hosts."""
    return folder / f".{_host()}-{os.getpid()}-{uuid.uuid4().hex[:16]}{PARTIAL_SUFFIX}"


def remove_abandoned(folder: Path, folders_too: bool = False) -> None:
    """Remove the partial files whose writer on this host has ended, or that have long been still.

    A user's own files are left alone. Writers call this for every file, so a folder of many files
    is passed over for long enough to keep the listing to a hundredth of the time.
    """
    folder, started = folder.absolute(), time.monotonic()
    if started < _next_sweeps.get(folder, 0):
        return
    try:
        names = os.listdir(folder)  # noqa: PTH208
    except OSError:
        return
    ours = list(filter(None, map(_NAME.fullmatch, names)))
    if len(names) > _MANY_FILES:
        _next_sweeps[folder] = started + (time.monotonic() - started) / _SWEEP_SHARE
    for name in ours:
        path, host, pid = folder / name[0], name[2], name[3]
        with suppress(OSError):  # it has just been finished, or is another user's
            if path.is_dir() and not folders_too:
                continue
            if (host == _host() and _has_ended(int(pid))) or _is_still(path):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _is_still(path: Path) -> bool:
    last_write = max(each.stat().st_mtime for each in (path, *path.rglob("*")))
    return time.time() - last_write > _ABANDONED_S


def _has_ended(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(pid)


@cache
def _host() -> str:
    """Return a mark that two processes share only if process numbers mean the same to both."""
    marks = " ".join([socket.gethostname(), *boot_and_container()])
    return hashlib.sha256(marks.encode()).hexdigest()[:12]
