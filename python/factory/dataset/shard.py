"""Writing shards. Workers compress rows; one writer appends them and gives the file its name."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from isal import isal_zlib

from factory.dataset.layout import (
    CHECKSUM_DIGITS,
    FORMAT_VERSION,
    REASON_BYTES,
    SHARD_FOLDER,
    Shard,
    columns_of,
    open_file,
)
from factory.models.interface import Batch, Design, Rows
from factory.signals import quantise
from factory.support.files import partial_path, publish, sha256


@dataclass(frozen=True)
class Block:
    """Consecutive rows, ready to be written."""

    start: int
    arrays: dict[str, np.ndarray]  # the small columns
    chunks: dict[str, list[bytes]]  # the signals: for each row, one finished HDF5 chunk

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
            _compress(quantise(row, signal.scale)) for row in batch.signals[signal.name]
        ]
        for signal in design.signals
    }
    return Block(int(rows.index[0]), arrays, chunks)


def _compress(counts: np.ndarray) -> bytes:
    """What HDF5's shuffle and deflate filters would make. Shuffled, the high bytes cost little."""
    planes = counts.astype("<i4", copy=False).view(np.uint8).reshape(-1, 4).T
    return isal_zlib.compress(planes.tobytes(), 2)  # zlib's format and size, three times as fast


class ShardWriter:
    """One shard, under a temporary name until `commit`."""

    def __init__(self, folder: Path, design: Design, identity: str, start: int) -> None:
        self.start = self.stop = start
        self.bytes = 0
        self._folder = folder
        self._partial = partial_path(folder / SHARD_FOLDER)
        self._file = open_file(self._partial, "w", rdcc_nbytes=0)
        self._file.attrs.update(format_version=FORMAT_VERSION, identity=identity, start=start)
        self._datasets = {
            path: self._file.create_dataset(
                path,
                shape=(0, *column.shape),
                maxshape=(None, *column.shape),
                chunks=(1 if path.startswith("signals/") else 256, *column.shape),
                dtype=column.dtype,
                shuffle=True,
                compression="gzip",
            )
            for path, column in columns_of(design).items()
        }

    def append(self, block: Block) -> None:
        assert block.start == self.stop
        first = self.stop - self.start
        self._resize(first + len(block))
        for path, values in block.arrays.items():
            self._datasets[path][first:] = values
        for path, chunks in block.chunks.items():
            write = self._datasets[path].id.write_direct_chunk
            for row, chunk in enumerate(chunks, first):
                write((row, 0, 0), chunk)
        self.stop += len(block)
        self.bytes += block.bytes

    def commit(self) -> None:
        try:
            self._resize(self.stop - self.start)  # an interrupt may have cut an append short
            self._file.close()
            if self.stop > self.start:
                shard = Shard(self.start, self.stop, sha256(self._partial)[:CHECKSUM_DIGITS])
                publish(self._partial, self._folder / shard.name)
        finally:
            self._partial.unlink(missing_ok=True)

    def _resize(self, rows: int) -> None:
        for dataset in self._datasets.values():
            dataset.resize(rows, axis=0)
