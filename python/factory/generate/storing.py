"""When one shard ends and the next begins, and how they reach a shared file system."""

import math
import os
import shutil
import subprocess
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

from factory.dataset.index import Header
from factory.dataset.layout import SHARD_BYTES, SHARD_FOLDER, SHARD_ROWS, Shard
from factory.dataset.shard import ShardLog, ShardWriter
from factory.generate.pool.task import Result
from factory.support.errors import FactoryError
from factory.support.progress import log

# A kill loses the open shard. In a small job the first closes early and each next one takes twice
# as long, so it loses little and still makes few files.
FIRST_SHARD_S, LONGEST_SHARD_S = 2, 180
_FEW_WRITERS = 4  # with more, early shards would be too many small files


def first_shard_s(writers: int) -> float:
    return FIRST_SHARD_S if writers <= _FEW_WRITERS else LONGEST_SHARD_S


class Store:
    """One writer's shards. Whatever ends the job, the rows that it was given are kept."""

    def __init__(self, folder: Path, header: Header, stage: Path | None, writers: int) -> None:
        self._folder, self._header, self._stage = folder, header, stage
        self._writer: ShardWriter | None = None
        self._log = ShardLog()
        self._interval_s, self._due = first_shard_s(writers), math.inf
        # Checksums and copies take seconds, in which the workers must still be served.
        self._thread = ThreadPoolExecutor(1)
        self._committing: Future[Shard] | None = None
        self.shards: list[Shard] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._thread:
            self._end_shard()
            self._wait()

    def append(self, result: Result) -> None:
        if self._writer and self._writer.stop != result.block.start:
            self._end_shard()
        if not self._writer:
            self._writer = ShardWriter(self._folder, self._header, result.block.start, self._stage)
            self._log, self._due = ShardLog(), time.monotonic() + self._interval_s
        try:
            self._writer.append(result.block)
        except BaseException:
            self._writer.discard()
            self._writer = None
            raise
        self._log.core_seconds += result.seconds + result.audit_seconds
        self._log.findings += result.findings
        self._log.files_read |= result.files_read
        if (
            self._writer.bytes >= SHARD_BYTES
            or self._writer.stop - self._writer.start >= SHARD_ROWS
        ):
            self._end_shard()

    def keep_time(self) -> None:
        """End the open shard if it is due. Call this often, with or without new rows."""
        if time.monotonic() >= self._due:
            self._end_shard()
            self._interval_s = min(2 * self._interval_s, LONGEST_SHARD_S)
        if self._committing and self._committing.done():
            self._wait()

    def _end_shard(self) -> None:
        writer, self._writer, self._due = self._writer, None, math.inf
        if writer:
            try:
                writer.finish(self._log)
                self._wait()
            except BaseException:
                writer.discard()
                raise
            self._committing = self._thread.submit(writer.commit)

    def _wait(self) -> None:
        committing, self._committing = self._committing, None
        if committing:
            self.shards.append(committing.result())


def check_stage(stage: Path | None) -> None:
    if stage and not (stage.is_dir() and os.access(stage, os.W_OK)):
        raise FactoryError(f"`stage=` {stage} must be a folder that can be written on every node.")


def set_striping(folder: Path, writers: int) -> None:
    """Set Lustre's stripes. Many writers fill its servers with one each; a few need several."""
    if lfs := shutil.which("lfs"):
        stripes = 4 if writers <= _FEW_WRITERS else 1
        command = [lfs, "setstripe", "-c", str(stripes), "-S", "4M"]
        place = str((folder / SHARD_FOLDER).absolute())
        if subprocess.run([*command, place], capture_output=True).returncode == 0:
            log.info(f"Lustre stripes for each shard: {stripes}")
