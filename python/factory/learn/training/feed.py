"""One rank's share of the training rows, as shuffled and encoded batches, in bounded memory."""

import math
import shutil
import tempfile
from collections.abc import Iterator

import numpy as np

from factory.learn.encoders.base import Encoder
from factory.learn.examples import BATCH_ROWS, BUFFER_VALUES, Examples, RecordFile
from factory.learn.noise import RecordingNoise
from factory.learn.training.data import TrainingData
from factory.learn.training.ranks import Ranks
from factory.support.progress import log, progress

_BLOCK_ROWS = 16  # read together, because a parallel file system is slow to seek
# Validation rows stay in memory: enough to follow the training, in at most 128 MB.
_VALIDATION_ROWS, _VALIDATION_VALUES = 2048, 2**25

Validation = list[tuple[np.ndarray, np.ndarray]]  # this rank's batches of inputs and labels


class Feed:
    """Encoded rows that are much smaller than their traces are kept in a temporary file.

    Otherwise, and whenever noise is added, every pass reads the shards and encodes afresh.
    """

    def __init__(
        self, examples: Examples, encoder: Encoder, noise: RecordingNoise, ranks: Ranks
    ) -> None:
        self.encoder, self.noise, self.total = encoder, noise, examples.count
        self._examples, self._ranks = examples, ranks
        self._first = examples.count * ranks.rank // ranks.size
        self._count = max(1, examples.count * (ranks.rank + 1) // ranks.size - self._first)
        entry = np.dtype(
            [("inputs", "f4", (int(encoder.size),)), ("labels", "f4", (examples.outputs,))]
        )
        self._kept: RecordFile | None = None
        self._buffer_rows = examples.buffer_rows
        if noise.is_on or 2 * int(encoder.size) > examples.values_per_row:
            return
        if 2 * entry.itemsize * self._count > shutil.disk_usage(tempfile.gettempdir()).free:
            log.info("TMPDIR has no room for the encoded rows, so every epoch reads the shards.")
            return
        self._kept = RecordFile(entry)
        with progress("Encoding", self._count, ranks.leads) as advance:
            size = min(self._buffer_rows, BATCH_ROWS)
            for first in range(0, self._count, size):
                batch = examples.read(
                    self._first + np.arange(first, min(first + size, self._count))
                )
                self._kept.append(inputs=encoder(batch.signals), labels=batch.labels)
                advance(len(batch.rows))
        self._buffer_rows = BUFFER_VALUES // int(encoder.size)

    def steps(self, size: int) -> int:
        """The same on every rank, or they would wait for each other for ever."""
        return math.ceil(self.total / (size * self._ranks.size))

    def epoch(
        self, size: int, seed: list[int], skip: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Inputs and labels from step `skip` on. The last batch wraps round to fill up."""
        seed = [*seed, self._ranks.rank]
        whole = self._count // _BLOCK_ROWS  # a last, short block stays last
        blocks = np.append(np.random.default_rng(seed).permutation(whole), whole)
        steps, together = self.steps(size), max(1, self._buffer_rows // size)
        for first in range(skip // together * together, steps, together):
            turns = np.arange(first * size, min(first + together, steps) * size) % self._count
            places = np.sort(blocks[turns // _BLOCK_ROWS] * _BLOCK_ROWS + turns % _BLOCK_ROWS)
            inputs, labels = self._read(places, [*seed, first])
            order = (
                np.random.default_rng([*seed, first, 1]).permutation(len(places)).reshape(-1, size)
            )
            yield from (
                (inputs[chosen], labels[chosen]) for chosen in order[max(skip - first, 0) :]
            )

    def _read(self, places: np.ndarray, seed: list[int]) -> tuple[np.ndarray, np.ndarray]:
        if self._kept:
            records = self._kept.read(places)
            return records["inputs"], records["labels"]
        batch = self._examples.read(self._first + places)
        return self.encoder(self.noise.add(batch.signals, seed)), batch.labels


def encode(data: TrainingData, encoder: Encoder, ranks: Ranks) -> tuple[Feed, Validation]:
    rows = int(np.clip(_VALIDATION_VALUES // int(encoder.size), 1, _VALIDATION_ROWS))
    batches = data.noise.over(data.validation.sample(rows, ranks.rank, ranks.size), 0)
    validation = [(encoder(batch.signals), batch.labels) for batch in batches]
    return Feed(data.training, encoder, data.noise, ranks), validation
