"""Names, types and shapes in a dataset's folder."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from factory.models.interface import Design, Status

FORMAT_VERSION = 1
INDEX_NAME = "dataset.h5"
SHARD_FOLDER = "shards"
INPUT_FOLDER, SUMS_NAME, CROISSANT_NAME = "inputs", "SHA256SUMS", "croissant.json"  # of a release
SPLITS = ("train", "validation", "test")
REASON_BYTES = 200
SHARD_BYTES, SHARD_ROWS = 2**30, 2**20  # a shard ends at either
# HDF5 keeps every shard of a virtual array open, and silently fills in those that it cannot open.
# A dataset with this many fits within the 256 open files that macOS allows a process at first.
MOST_SHARDS = 200
CHECKSUM_DIGITS = 32  # of the file's SHA-256

_SHARD_NAME = re.compile(rf"(\d+)-(\d+)-([0-9a-f]{{{CHECKSUM_DIGITS}}})\.h5")


@dataclass(frozen=True)
class Column:
    """An array with one entry for each row."""

    dtype: np.dtype
    shape: tuple[int, ...]  # of one row
    fill: float | None  # what a row holds until it is simulated
    compression: str = "gzip"


def columns_of(design: Design) -> dict[str, Column]:
    """Return the design's columns by their paths in the HDF5 files."""
    columns = {
        "parameters": Column(np.dtype("<f8"), (len(design.parameters),), np.nan),
        "status": Column(np.dtype("u1"), (), Status.PENDING.value),
        "reason": Column(np.dtype(f"S{REASON_BYTES}"), (), None),
        "split": Column(np.dtype("u1"), (), 255),
        design.variant_column: Column(np.dtype("<i4"), (), -1),
    }
    for name, width in design.summaries.items():
        columns[f"summary/{name}"] = Column(np.dtype("<f8"), (width,), np.nan)
    for signal in design.signals:
        shape = len(signal.channels), signal.samples
        columns[f"signals/{signal.name}"] = Column(
            np.dtype(signal.dtype), shape, 0, signal.compression
        )
    for array in design.arrays:
        columns[f"arrays/{array.name}"] = Column(np.dtype(array.dtype), array.shape, 0)
    return columns


def is_large(path: str) -> bool:
    """Tell whether each row of a column is a chunk of its own, which a worker compresses."""
    return path.startswith(("signals/", "arrays/"))


@dataclass(frozen=True, order=True)
class Shard:
    """Consecutive rows in one file. Its name carries its checksum, so the two appear together."""

    start: int
    stop: int
    checksum: str

    @property
    def name(self) -> str:
        """The path from the dataset's folder."""
        return f"{SHARD_FOLDER}/{self.start:010d}-{self.stop:010d}-{self.checksum}.h5"

    @classmethod
    def parse(cls, name: str) -> "Shard | None":
        match = _SHARD_NAME.fullmatch(name.removeprefix(f"{SHARD_FOLDER}/"))
        return cls(int(match[1]), int(match[2]), match[3]) if match else None


def list_shards(folder: Path) -> list[Shard]:
    paths = (folder / SHARD_FOLDER).glob("*.h5")
    return sorted(filter(None, (Shard.parse(path.name) for path in paths)))


def needed(shards: list[Shard]) -> list[Shard]:
    """Return the shards in order, without any whose rows another one holds too.

    Two jobs that ran at once may have made the same rows. Those are equal, so either will do.
    """
    kept: list[Shard] = []
    for shard in sorted(shards, key=lambda shard: (shard.start, -shard.stop, shard.checksum)):
        if not kept or shard.stop > kept[-1].stop:
            kept.append(shard)
    return kept


def remove_unneeded(folder: Path, shards: list[Shard]) -> None:
    for shard in set(shards) - set(needed(shards)):
        (folder / shard.name).unlink(missing_ok=True)


def gaps(shards: list[Shard], rows: int) -> list[range]:
    """Return the rows below `rows` that no shard holds."""
    found, covered = [], 0
    for shard in sorted(shards):
        found.append(range(covered, min(shard.start, rows)))
        covered = max(covered, shard.stop)
    return [gap for gap in [*found, range(covered, rows)] if gap]


def open_file(path: Path, **options: object) -> h5py.File:
    """Open a file without the locks that NFS may lack. None changes once it has its name."""
    # h5py's default first: HDF5 refuses to open one file in two ways in one process.
    with suppress(OSError):
        return h5py.File(path, "r", **options)
    return h5py.File(path, "r", locking=False, **options)
