"""A dataset's rows in pieces of even size, for work that is shared among cores and ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factory.dataset.chunks import read_chunk
from factory.dataset.index import Header
from factory.dataset.layout import Shard, is_large, needed, open_file
from factory.dataset.shard import Block

_PART_VALUES, _PART_ROWS = 2**24, 2**15  # a fraction of a second of work, and about 16 MB
_FEWEST_PARTS_FOR_PROCESSES = 8  # starting one takes as long as a few parts do


@dataclass(frozen=True)
class Part:
    shard: Shard
    rows: range  # of the dataset

    @property
    def places(self) -> slice:
        """The places of the rows in their shard."""
        return slice(self.rows.start - self.shard.start, self.rows.stop - self.shard.start)


def parts_of(header: Header, shards: list[Shard]) -> list[Part]:
    """Return the parts in order, with each row once although shards may overlap."""
    size = int(np.clip(_PART_VALUES // _values_per_row(header), 1, _PART_ROWS))
    found, covered = [], 0
    for shard in needed(shards):
        rows = range(max(shard.start, covered), shard.stop)
        found += [Part(shard, rows[first : first + size]) for first in range(0, len(rows), size)]
        covered = shard.stop
    return found


def is_worth_processes(header: Header, parts: list[Part]) -> bool:
    """Tell whether to share the reading among processes. h5py runs one thread at a time."""
    values = _values_per_row(header) * sum(len(part.rows) for part in parts)
    return values > _FEWEST_PARTS_FOR_PROCESSES * _PART_VALUES


def _values_per_row(header: Header) -> int:
    return sum(int(np.prod(column.shape)) for column in header.columns.values())


def read_blocks(folder: Path, header: Header, parts: list[Part]) -> Iterator[Block]:
    """Yield the parts' rows, with their signals as the stored, compressed chunks."""
    for part in parts:
        with open_file(folder / part.shard.name) as file:
            arrays = {
                path: file[path][part.places] for path in header.columns if not is_large(path)
            }
            places, chunks = range(part.places.start, part.places.stop), {}
            for path in filter(is_large, header.columns):
                stored = file[path]
                chunks[path] = [read_chunk(stored, place) for place in places]
        yield Block(part.rows.start, arrays, chunks)
