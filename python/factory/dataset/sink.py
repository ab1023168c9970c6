"""The file that HDF5 writes a shard to."""

import io
import os
from pathlib import Path
from typing import Any

_BUFFER_BYTES, _MOST_GAP_BYTES = 4 * 2**20, 2**18


class Sink(io.RawIOBase):
    """A file that gathers HDF5's small writes into large ones, and keeps their errors from it.

    A parallel file system is slow at small writes. And HDF5 cannot close a file once a write has
    failed, so a full disk is raised by `check`, from outside the library.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._error = path, list[OSError]()
        self._file = path.open("x+b", buffering=0)
        self._position = self._size = self._buffer_start = 0
        self._buffer = bytearray()

    def check(self) -> None:
        for error in self._error:
            raise OSError(error.errno, error.strerror, str(self._path.parent))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        end = self._buffer_start + len(self._buffer)
        gap = self._position - end  # HDF5 leaves room for metadata, and fills it in later
        if 0 < gap <= _MOST_GAP_BYTES and end >= self._size:
            self._buffer += bytes(gap)
        elif not self._buffer_start <= self._position <= end:
            self.flush()
            self._buffer_start = self._position
        offset = self._position - self._buffer_start
        self._buffer[offset : offset + len(data)] = data
        self._position += len(data)
        self._size = max(self._size, self._position)
        if len(self._buffer) >= _BUFFER_BYTES:
            self.flush()
        return len(data)

    def readinto(self, out: Any) -> int:
        self.flush()
        out[:] = os.pread(self._file.fileno(), len(out), self._position).ljust(len(out), b"\0")
        self._position += len(out)
        return len(out)

    def truncate(self, size: int | None = None) -> int:
        self.flush()
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self._error.append(error)
        return self._size

    def flush(self) -> None:
        data, self._buffer = memoryview(self._buffer), bytearray()
        try:
            while data and not self._error:
                written = os.pwrite(self._file.fileno(), data, self._buffer_start)
                data, self._buffer_start = data[written:], self._buffer_start + written
        except OSError as error:
            self._error.append(error)

    def close(self) -> None:
        super().close()
        try:
            self._file.close()  # NFS may report a full disk only now
        except OSError as error:
            self._error.append(error)
