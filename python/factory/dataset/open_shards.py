"""The shards that a reader keeps open, safely across threads, forks and pickling."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from factory.dataset.layout import Shard, open_file

_MOST_OPEN = 32  # well below a process's limit on open files
_CHUNK_CACHE_BYTES = 2**16  # a row is a chunk, and is seldom read twice


class OpenShards:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._start_afresh()

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return OpenShards, (self._folder,)

    @contextmanager
    def array(self, shard: Shard, path: str) -> Iterator[h5py.Dataset]:
        """Yield an array of the shard, which no other thread closes within the block."""
        with self._own_lock():
            if shard not in self._open:
                if len(self._open) >= _MOST_OPEN:
                    self._open.pop(next(iter(self._open)))[0].close()
                file = open_file(self._folder / shard.name, rdcc_nbytes=_CHUNK_CACHE_BYTES)
                self._open[shard] = file, {}
            file, arrays = self._open[shard]
            if path not in arrays:
                arrays[path] = file[path]
            yield arrays[path]

    def close(self) -> None:
        with self._own_lock():
            while self._open:
                self._open.popitem()[1][0].close()

    def _own_lock(self) -> threading.Lock:
        if self._process != os.getpid():  # a fork must not read through its parent's handles
            self._start_afresh()
        return self._lock

    def _start_afresh(self) -> None:
        self._open: dict[Shard, tuple[h5py.File, dict[str, h5py.Dataset]]] = {}
        self._lock, self._process = threading.Lock(), os.getpid()
