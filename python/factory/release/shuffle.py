"""Shuffling the accepted rows into shards of even size, in two passes and bounded memory.

The first pass deals the rows of each split out to its piles, in a temporary file for each dealer.
The second collects each pile, shuffles it, and writes it to a shard. Both are shared among all
workers, and the result does not depend on how.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from factory.dataset.index import Header
from factory.dataset.layout import MOST_SHARDS, SPLITS, Shard, is_large
from factory.dataset.parts import Part, is_worth_processes, read_blocks
from factory.dataset.shard import Block, write_shard
from factory.dataset.streams import Stream, random_bits
from factory.models.interface import Status
from factory.parallel.executor import Executor

_MOST_PARTS_HELD = 8  # by a dealer: about 128 MB, so that each pile gets few, large pieces
_OFFSET = np.dtype("<i8")


@dataclass(frozen=True)
class _Deal:
    source: Path
    target: Path
    header: Header  # the source's
    release: Header
    rows: list[int]  # for each split, how many are accepted
    piles: list[int]  # and how many piles they go to

    def hand(self, dealer: int) -> Path:
        return self.target / f".dealt-{dealer}"

    def piles_of(self, split: int, first: int, count: int) -> np.ndarray:
        """Choose a pile for `count` accepted rows of a split. Each round starts at random."""
        piles = self.piles[split]
        rounds, turn = np.divmod(first + np.arange(count), piles)
        span = range(rounds[0], rounds[-1] + 1)
        shifts = random_bits(self.header.seed, Stream.SHUFFLE, span, len(SPLITS))[:, split] % piles
        # A last round that is not whole starts at the first, so the piles' sizes are known.
        shift = shifts.astype(int)[rounds - span.start] * (rounds < self.rows[split] // piles)
        return sum(self.piles[:split]) + (turn + shift) % piles

    def starts(self) -> np.ndarray:
        """Return each pile's first row in the release."""
        pairs = zip(self.rows, self.piles, strict=True)
        sizes = [
            (rows + piles - 1 - pile) // piles for rows, piles in pairs for pile in range(piles)
        ]
        return np.cumsum([0, *sizes])


def write_shuffled(
    source: Path,
    target: Path,
    headers: tuple[Header, Header],
    accepted: dict[Part, list[int]],
    pile_rows: float,
    executor: Executor,
) -> list[Shard]:
    """Write the shuffled shards. The splits follow each other, and no shard holds two.

    Args:
        headers: The source's and the release's.
        accepted: For each part of the source, its accepted rows in each split.
        pile_rows: How many rows to shuffle together. A shard has one pile, unless that would make
            too many shards.
    """
    parts, before = list(accepted), np.cumsum([[0] * len(SPLITS), *accepted.values()], axis=0)
    rows = before[-1].tolist()
    piles = [min(math.ceil(count / pile_rows), count) for count in rows]
    deal = _Deal(source, target, *headers, rows, piles)
    in_processes = is_worth_processes(deal.header, parts)

    held = int(np.clip(len(parts) // (4 * executor.size), 1, _MOST_PARTS_HELD))
    firsts = range(0, len(parts), held)
    hands = [(dealer, parts[n : n + held], before[n].tolist()) for dealer, n in enumerate(firsts)]
    executor.map(partial(_deal_out, deal), hands, "Shuffling", in_processes)

    together, groups = math.ceil(sum(piles) / (MOST_SHARDS - len(SPLITS))), []
    for split, count in enumerate(piles):
        own = sum(piles[:split]) + np.arange(count)
        groups += np.array_split(own, math.ceil(count / together)) if count else []
    shards = executor.map(
        partial(_collect, deal, len(hands)), groups, "Writing shards", in_processes
    )
    for dealer in range(len(hands)):
        deal.hand(dealer).unlink()
    return shards


def _deal_out(deal: _Deal, hand: tuple[int, list[Part], list[int]]) -> None:
    """Deal some parts' rows into a file that has each pile's offset, and then the piles."""
    dealer, parts, before = hand
    block = Block.joined(list(read_blocks(deal.source, deal.header, parts)))
    block.arrays["index"] = block.start + np.arange(len(block))
    pile_of = np.full(len(block), -1)
    for split, first in enumerate(before):
        chosen = (block.arrays["split"] == split) & (block.arrays["status"] == Status.ACCEPTED)
        if chosen.any():
            pile_of[chosen] = deal.piles_of(split, first, chosen.sum())
    order = np.argsort(pile_of, kind="stable")
    edges = np.searchsorted(pile_of[order], np.arange(sum(deal.piles) + 1))
    offsets = np.zeros(len(edges) - 1, _OFFSET)  # 0 where a pile gets nothing
    with deal.hand(dealer).open("wb") as file:
        file.seek(offsets.nbytes)
        for pile in np.flatnonzero(np.diff(edges)):
            offsets[pile] = file.tell()
            _write_piece(file, block.reordered(order[edges[pile] : edges[pile + 1]], 0))
        file.seek(0)
        file.write(offsets.tobytes())


def _collect(deal: _Deal, dealers: int, piles: np.ndarray) -> Shard:
    def shuffled() -> Iterator[Block]:
        starts = deal.starts()
        for pile in piles.tolist():
            pieces = []
            for dealer in range(dealers):
                with deal.hand(dealer).open("rb") as file:
                    file.seek(pile * _OFFSET.itemsize)
                    if offset := int(np.frombuffer(file.read(_OFFSET.itemsize), _OFFSET)[0]):
                        file.seek(offset)
                        pieces.append(_read_piece(file))
            block = Block.joined(pieces)
            random = np.random.default_rng([deal.header.seed, Stream.SHUFFLE, pile])
            yield block.reordered(random.permutation(len(block)), int(starts[pile]))

    return write_shard(deal.target, deal.release, shuffled())


def _write_piece(file: BinaryIO, block: Block) -> None:
    """Write each row's small columns and the sizes of its chunks, and then the chunks."""
    columns = block.arrays | {
        path: np.array(list(map(len, own))) for path, own in block.chunks.items()
    }
    records = np.zeros(
        len(block), [(path, own.dtype.str, own.shape[1:]) for path, own in columns.items()]
    )
    for path, values in columns.items():
        records[path] = values
    np.save(file, records, allow_pickle=False)
    for chunks in block.chunks.values():
        file.writelines(chunks)


def _read_piece(file: BinaryIO) -> Block:
    records = np.load(file, allow_pickle=False)
    paths = records.dtype.names
    chunks = {
        path: list(map(file.read, records[path].tolist())) for path in filter(is_large, paths)
    }
    return Block(0, {path: records[path] for path in paths if path not in chunks}, chunks)
