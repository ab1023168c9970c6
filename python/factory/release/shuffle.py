"""Accepted rows into shuffled shards of even size, in two sequential passes and bounded memory.

The first pass deals the rows out to a temporary file for each shard. The second shuffles each.
Signals travel as the compressed chunks that they are stored in.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factory.dataset.index import Header
from factory.dataset.layout import SPLITS, Shard, is_large, list_shards, needed, open_file
from factory.dataset.shard import Block, write_shard
from factory.dataset.streams import Stream
from factory.models.interface import Status
from factory.support.progress import progress

_MOST_HELD_BYTES = 2**27  # dealt rows wait in memory, so that each pile gets few, large writes
_BLOCK_ROWS = 1024  # of the small columns, read at once


@dataclass(frozen=True)
class _Row:
    numbers: np.ndarray  # one record: the small columns, and the size of each chunk
    chunks: bytes


def write_shuffled(
    source: Path, target: Path, header: Header, splits: dict[str, int], shard_rows: float
) -> list[Shard]:
    """`header` is the release's. The splits follow each other, and no shard holds two."""
    random = np.random.default_rng([header.seed, Stream.SHUFFLE])
    counts = [min(math.ceil(splits[name] / shard_rows), splits[name]) for name in SPLITS]
    piles = [[target / f".pile-{i}-{j}" for j in range(count)] for i, count in enumerate(counts)]
    turns = [_turns(random, paths) for paths in piles]
    held, held_bytes = defaultdict[Path, list[_Row]](list), 0
    with progress("Shuffling", header.rows) as advance:
        for row in _accepted_rows(source, header):
            held[next(turns[row.numbers["split"]])].append(row)
            held_bytes += len(row.chunks) + row.numbers.nbytes
            if held_bytes > _MOST_HELD_BYTES:
                _spill(held)
                held_bytes = 0
            advance(1)
        _spill(held)
    shards: list[Shard] = []
    with progress("Writing shards", sum(counts)) as advance:
        for pile in (path for paths in piles for path in paths):
            start = shards[-1].stop if shards else 0
            shards.append(write_shard(target, header, [_shuffled(pile, start, random)]))
            pile.unlink()
            advance(1)
    return shards


def _turns(random: np.random.Generator, piles: list[Path]) -> Iterator[Path]:
    """Round after round in a new order, so that the piles differ by a row at most."""
    while True:
        yield from (piles[i] for i in random.permutation(len(piles)))


def _accepted_rows(folder: Path, header: Header) -> Iterator[_Row]:
    signals = [path for path in header.columns if is_large(path)]
    small = {path: c for path, c in header.columns.items() if path not in signals}
    entry = np.dtype(
        [*((p, c.dtype, c.shape) for p, c in small.items()), *((p, "i8") for p in signals)]
    )
    covered = 0
    for shard in needed(list_shards(folder)):
        with open_file(folder / shard.name) as file:
            stored = [file[path].id for path in signals]
            for first in range(
                max(covered - shard.start, 0), shard.stop - shard.start, _BLOCK_ROWS
            ):
                places = np.arange(first, min(first + _BLOCK_ROWS, shard.stop - shard.start))
                records = np.zeros(len(places), entry)
                records["index"] = shard.start + places
                for path in small.keys() - {"index"}:
                    records[path] = file[path][first : first + _BLOCK_ROWS]
                accepted = records["status"] == Status.ACCEPTED
                for place, numbers in zip(places[accepted], records[accepted], strict=True):
                    chunks = [
                        item.read_direct_chunk((place, *[0] * (item.rank - 1)))[1]
                        for item in stored
                    ]
                    for path, chunk in zip(signals, chunks, strict=True):
                        numbers[path] = len(chunk)
                    yield _Row(numbers, b"".join(chunks))
        covered = shard.stop


def _spill(held: dict[Path, list[_Row]]) -> None:
    while held:
        pile, rows = held.popitem()
        with pile.open("ab") as file:
            np.save(file, np.array([row.numbers for row in rows]), allow_pickle=False)
            file.writelines(row.chunks for row in rows)


def _shuffled(pile: Path, start: int, random: np.random.Generator) -> Block:
    parts, chunks = [], defaultdict[str, list[bytes]](list)
    with pile.open("rb") as file:
        while file.peek(1):
            parts.append(records := np.load(file, allow_pickle=False))
            signals = [path for path in records.dtype.names if is_large(path)]
            for sizes in records[signals].tolist():
                for path, size in zip(signals, sizes, strict=True):
                    chunks[path].append(file.read(size))
    records = np.concatenate(parts)
    order = random.permutation(len(records))
    arrays = {path: records[path][order] for path in parts[0].dtype.names if path not in chunks}
    return Block(start, arrays, {path: [own[i] for i in order] for path, own in chunks.items()})
