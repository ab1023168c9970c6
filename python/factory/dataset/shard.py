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
from h5py._objects import phil
from isal import isal_zlib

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
from factory.support.files import partial_path, publish, replacing, sha256

_CHUNK_ROWS, _MOST_HELD_ROWS = 256, 8192


@dataclass
class ShardLog:
    """What it took to make a shard. Kept inside it, so that it outlives a killed job."""

    core_seconds: float = 0.0
    findings: list[dict[str, Any]] = field(default_factory=list)  # of the audit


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
    chunks = {
        f"signals/{signal.name}": [
            _compress(quantise(row, signal.scale) if signal.is_quantised else row)
            for row in batch.signals[signal.name]
        ]
        for signal in design.signals
    }
    chunks |= {f"arrays/{name}": list(map(_compress, own)) for name, own in batch.arrays.items()}
    return Block(int(rows.index[0]), arrays, chunks)


def _compress(values: np.ndarray) -> bytes:
    """What HDF5's shuffle and deflate filters would make. Shuffled, the high bytes cost little."""
    planes = (
        values.astype(values.dtype.newbyteorder("<"), copy=False).view(np.uint8).reshape(-1, 4).T
    )
    return isal_zlib.compress(planes.tobytes(), 2)  # zlib's format and size, three times as fast


class ShardWriter:
    """One shard, under a temporary name until `commit`. With `stage`, it is written there first."""

    def __init__(self, folder: Path, header: Header, start: int, stage: Path | None = None) -> None:
        self.start = self.stop = start
        self.bytes = 0
        self._folder, self._staged = folder, bool(stage)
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
                shuffle=True,
                compression="gzip",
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
            write = self._datasets[path].id.write_direct_chunk
            origin = [0] * (self._datasets[path].ndim - 1)
            # h5py 3.14 forgets its lock here, and any thread that frees an object enters HDF5.
            with phil:
                for row, chunk in enumerate(chunks, first):
                    write((row, *origin), chunk)
        self.stop += len(block)
        self.bytes += block.bytes
        self._held.append(block.arrays)
        self._sink.check()
        if self.stop - self.start - self._written >= _MOST_HELD_ROWS:
            self._write_held()

    def finish(self, log: ShardLog) -> None:
        """The last use of HDF5. `commit` may then run on another thread."""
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


def write_shard(folder: Path, header: Header, blocks: Iterable[Block]) -> Shard:
    first = next(rest := iter(blocks))
    writer = ShardWriter(folder, header, first.start)
    try:
        for block in chain([first], rest):
            writer.append(block)
        writer.finish(ShardLog())
    except BaseException:
        writer.discard()
        raise
    return writer.commit()


def read_shard_log(path: Path) -> tuple[str, ShardLog]:
    """A shard's identity, and how its rows were made."""
    with open_file(path) as file:
        check_version(file, path)
        return file.attrs["identity"], ShardLog(**json.loads(file.attrs["record"]))
