"""One rank's share of the training rows, as shuffled and encoded batches, in bounded memory."""

import math
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from factory.learn.encoders.base import Encoder
from factory.learn.examples import BATCH_ROWS, BUFFER_VALUES, Examples, RecordFile
from factory.learn.noise import RecordingNoise
from factory.learn.training.data import TrainingData
from factory.learn.training.ranks import TrainingRanks
from factory.support.memory import available_bytes
from factory.support.progress import log, progress

_BLOCK_ROWS = 16  # read together, because a parallel file system is slow to seek
_PIECE_VALUES = 2**19  # are read, made noisy and encoded in turn, while they are in the cache
_MEMORY_SHARE = 0.25
# Validation rows stay in memory: enough to follow the training, in at most 128 MB.
_VALIDATION_ROWS, _VALIDATION_VALUES = 2048, 2**25

Result = TypeVar("Result")
Validation = list[tuple[np.ndarray, np.ndarray]]  # this rank's batches of inputs and labels


class Feed:
    """What need not be done again in each epoch is kept in a temporary file, if there is room.

    That is the encoded rows, where they are much smaller than their traces; or, where noise is
    added before the encoding, the decompressed traces. Otherwise every pass reads the shards.
    """

    def __init__(
        self, examples: Examples, encoder: Encoder, noise: RecordingNoise, ranks: TrainingRanks
    ) -> None:
        self.encoder, self.noise, self.total = encoder, noise, examples.count
        self._examples, self._ranks = examples, ranks
        self._first = examples.count * ranks.rank // ranks.size
        self._count = max(1, examples.count * (ranks.rank + 1) // ranks.size - self._first)
        self._buffer_rows = examples.buffer_rows
        self._piece_rows = max(_BLOCK_ROWS, _PIECE_VALUES // examples.values_per_row)
        self._encoded: RecordFile | None = None
        self._traces: RecordFile | None = None
        self._reading = threading.Lock()  # a dataset's open shards serve one thread at a time
        if noise.is_on:
            # Beyond the page cache they would be no sooner read, and TMPDIR may be memory itself.
            if 4 * examples.values_per_row * self.total < _MEMORY_SHARE * available_bytes():
                self._traces = self._keep("Decompressing", examples.shape, lambda traces: traces)
        elif 2 * int(encoder.size) <= examples.values_per_row:
            self._encoded = self._keep("Encoding", (int(encoder.size),), encoder)
            if self._encoded:
                self._buffer_rows = BUFFER_VALUES // int(encoder.size)

    def _keep(
        self, title: str, shape: tuple[int, ...], convert: Callable[[np.ndarray], np.ndarray]
    ) -> RecordFile | None:
        entry = np.dtype([("inputs", "f4", shape), ("labels", "f4", (self._examples.outputs,))])
        if 2 * entry.itemsize * self._count > shutil.disk_usage(tempfile.gettempdir()).free:
            log.info("TMPDIR has no room for the training rows, so every epoch reads the shards.")
            return None
        kept, size = RecordFile(entry), min(self._buffer_rows, BATCH_ROWS)
        with progress(title, self._count, self._ranks.leads) as advance:
            for first in range(0, self._count, size):
                places = np.arange(first, min(first + size, self._count))
                batch = self._examples.read(self._first + places)
                kept.append(inputs=convert(batch.signals), labels=batch.labels)
                advance(len(places))
        return kept

    def steps(self, size: int) -> int:
        """Count an epoch's steps. All ranks must agree, or they would wait for ever."""
        return math.ceil(self.total / (size * self._ranks.size))

    def epoch(
        self, size: int, seed: list[int], skip: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield inputs and labels from step `skip` on. The last batch wraps round to fill up."""
        seed = [*seed, self._ranks.rank]
        whole = self._count // _BLOCK_ROWS  # a last, short block stays last
        blocks = np.append(np.random.default_rng(seed).permutation(whole), whole)
        steps, together = self.steps(size), max(1, self._buffer_rows // size)

        def batches_from(first: int) -> list[tuple[np.ndarray, np.ndarray]]:
            turns = np.arange(first * size, min(first + together, steps) * size) % self._count
            places = np.sort(blocks[turns // _BLOCK_ROWS] * _BLOCK_ROWS + turns % _BLOCK_ROWS)
            inputs, labels = self._read(places, [*seed, first])
            order = np.random.default_rng([*seed, first, 1]).permutation(len(places))
            wanted = order.reshape(-1, size)[max(skip - first, 0) :]
            return [(inputs[chosen], labels[chosen]) for chosen in wanted]

        firsts = range(skip // together * together, steps, together)
        for batches in _ahead(batches_from, firsts, self._ranks.spare_cores):
            yield from batches

    def _read(self, places: np.ndarray, seed: list[int]) -> tuple[np.ndarray, np.ndarray]:
        if self._encoded:
            records = self._encoded.read(places)
            return records["inputs"], records["labels"]
        inputs, labels = [], []
        for first in range(0, len(places), self._piece_rows):
            signals, own = self._read_traces(places[first : first + self._piece_rows])
            self.noise.add_to(signals, [*seed, first])
            inputs.append(self.encoder(signals))
            labels.append(own)
        return np.concatenate(inputs), np.concatenate(labels)

    def _read_traces(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the traces and their labels."""
        if self._traces:
            records = self._traces.read(places)
            return np.ascontiguousarray(records["inputs"]), records["labels"].copy()
        with self._reading:
            batch = self._examples.read(self._first + places)
        return batch.signals, batch.labels


def _ahead(work: Callable[[int], Result], items: Iterable[int], threads: int) -> Iterator[Result]:
    """Yield the results in order. Threads work ahead, so that a GPU need not wait."""
    if not threads:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        coming = deque[Future[Result]]()
        for item in items:
            coming.append(pool.submit(work, item))
            if len(coming) > threads:
                yield coming.popleft().result()
        yield from (future.result() for future in coming)


def encode(data: TrainingData, encoder: Encoder, ranks: TrainingRanks) -> tuple[Feed, Validation]:
    rows = int(np.clip(_VALIDATION_VALUES // int(encoder.size), 1, _VALIDATION_ROWS))
    batches = data.noise.over(data.validation.sample(rows, ranks.rank, ranks.size))
    validation = [(encoder(batch.signals), batch.labels) for batch in batches]
    return Feed(data.training, encoder, data.noise, ranks), validation
