"""Writing shards. Workers compress rows; one writer appends them and gives the file its name."""

import json
import shutil
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from factory.dataset.chunks import compress, filters_for, write_chunks
from factory.dataset.index import Header, check_version
from factory.dataset.layout import (
    CHECKSUM_DIGITS,
    FORMAT_VERSION,
    REASON_BYTES,
    SHARD_FOLDER,
    Shard,
    is_large,
    open_file,
)
from factory.dataset.sink import Sink
from factory.models.interface import Batch, Design, Rows
from factory.signals import quantise
from factory.support.files import publish, replacing, sha256
from factory.support.partials import partial_path, remove_abandoned

_CHUNK_ROWS, _MOST_HELD_ROWS = 256, 8192


@dataclass
class ShardLog:
    """What it took to make a shard. Kept inside it, so that it outlives a killed job."""

    core_seconds: float = 0.0
    findings: list[dict[str, Any]] = field(default_factory=list)  # of the audit
    files_read: dict[str, str] = field(default_factory=dict)  # hashes, as the model gives them


@dataclass(frozen=True)
class Block:
    """Consecutive rows, ready to be written."""

    start: int
    arrays: dict[str, np.ndarray]  # the small columns
    chunks: dict[str, list[bytes]]  # the large ones: for each row, one finished HDF5 chunk

    def __len__(self) -> int:
        return len(self.arrays["status"])

    @property
    def bytes(self) -> int:
        return sum(len(chunk) for chunks in self.chunks.values() for chunk in chunks)

    @classmethod
    def joined(cls, blocks: list["Block"]) -> "Block":
        first = blocks[0]
        arrays = {path: np.concatenate([b.arrays[path] for b in blocks]) for path in first.arrays}
        chunks = {path: [c for b in blocks for c in b.chunks[path]] for path in first.chunks}
        return cls(first.start, arrays, chunks)

    def reordered(self, order: np.ndarray, start: int) -> "Block":
        arrays = {path: values[order] for path, values in self.arrays.items()}
        chunks = {path: [own[place] for place in order] for path, own in self.chunks.items()}
        return Block(start, arrays, chunks)


def pack(design: Design, rows: Rows, split: np.ndarray, batch: Batch) -> Block:
    # Cut at a whole character, so that what is stored is always valid UTF-8.
    reasons = [r.encode()[:REASON_BYTES].decode(errors="ignore").encode() for r in batch.reasons]
    arrays = {
        "parameters": rows.values,
        "status": batch.status,
        "reason": np.array(reasons),
        "split": split,
        design.variant_column: rows.index % len(design.variants),
    }
    arrays |= {f"summary/{name}": values for name, values in batch.summaries.items()}
    chunks = {f"arrays/{name}": compress(list(own)) for name, own in batch.arrays.items()}
    for signal in design.signals:
        values = batch.signals[signal.name]
        stored = [quantise(row, signal.scale) if signal.is_quantised else row for row in values]
        chunks[f"signals/{signal.name}"] = compress(stored, signal.compression)
    return Block(int(rows.index[0]), arrays, chunks)


class ShardWriter:
    """One shard, under a temporary name until `commit`. With `stage`, it is written there first."""

    def __init__(self, folder: Path, header: Header, start: int, stage: Path | None = None) -> None:
        self.start = self.stop = start
        self.bytes = 0
        self._folder, self._staged = folder, bool(stage)
        if stage:
            remove_abandoned(stage)
        self._partial = partial_path(stage or folder / SHARD_FOLDER)
        self._sink = Sink(self._partial)
        self._file = h5py.File(self._sink, "w", rdcc_nbytes=0, libver=("v110", "v110"))
        self._file.attrs.update(
            format_version=FORMAT_VERSION, identity=header.identity, start=start
        )
        self._datasets = {
            path: self._file.create_dataset(
                path,
                shape=(0, *column.shape),
                maxshape=(None, *column.shape),
                chunks=(1 if is_large(path) else _CHUNK_ROWS, *column.shape),
                dtype=column.dtype,
                **filters_for(column.compression, column.shape),
            )
            for path, column in header.columns.items()
        }
        self._held: list[dict[str, np.ndarray]] = []  # the small columns, from row `_written` on
        self._written = 0

    def append(self, block: Block) -> None:
        assert block.start == self.stop
        first = self.stop - self.start
        for path, chunks in block.chunks.items():
            self._datasets[path].resize(first + len(block), axis=0)
            write_chunks(self._datasets[path], first, chunks)
        self.stop += len(block)
        self.bytes += block.bytes
        self._held.append(block.arrays)
        self._sink.check()
        if self.stop - self.start - self._written >= _MOST_HELD_ROWS:
            self._write_held()

    def finish(self, log: ShardLog) -> None:
        """Store the log and close HDF5's file. `commit` may then run on another thread."""
        self._write_held()
        self._file.attrs["record"] = json.dumps(asdict(log))
        self._file.close()
        self._sink.close()
        self._sink.check()

    def commit(self) -> Shard:
        try:
            shard = Shard(self.start, self.stop, sha256(self._partial)[:CHECKSUM_DIGITS])
            if self._staged:
                with replacing(self._folder / shard.name) as copy:
                    shutil.copyfile(self._partial, copy)
            else:
                publish(self._partial, self._folder / shard.name)
            return shard
        finally:
            self._partial.unlink(missing_ok=True)

    def discard(self) -> None:
        self._file.close()
        self._sink.close()
        self._partial.unlink(missing_ok=True)

    def _write_held(self) -> None:
        for path in self._held[0] if self._held else ():
            self._datasets[path].resize(self.stop - self.start, axis=0)
            self._datasets[path][self._written :] = np.concatenate([a[path] for a in self._held])
        self._held, self._written = [], self.stop - self.start


def write_shard(
    folder: Path, header: Header, blocks: Iterable[Block], log: ShardLog | None = None
) -> Shard:
    first = next(rest := iter(blocks))
    writer = ShardWriter(folder, header, first.start)
    try:
        for block in chain([first], rest):
            writer.append(block)
        writer.finish(log or ShardLog())
    except BaseException:
        writer.discard()
        raise
    return writer.commit()


def read_shard_log(path: Path) -> tuple[str, ShardLog]:
    """Return a shard's identity, and how its rows were made."""
    with open_file(path) as file:
        check_version(file, path)
        return file.attrs["identity"], ShardLog(**json.loads(file.attrs["record"]))
