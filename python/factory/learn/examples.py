"""A split's accepted rows as batches, streamed from the shards in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from factory.dataset.reader import Dataset
from factory.models.interface import Parameter

_BUFFER_VALUES = 2**25  # 128 MB of float32
_BLOCK_ROWS = 64


def to_labels(values: np.ndarray, priors: tuple[Parameter, ...]) -> np.ndarray:
    """Physical values on the scale that the networks use: -1 to 1 over each prior."""
    return np.stack([2 * p.to_unit(values[..., i]) - 1 for i, p in enumerate(priors)], axis=-1)


def to_physical(labels: np.ndarray, priors: tuple[Parameter, ...]) -> np.ndarray:
    fractions = (np.asarray(labels, float) + 1) / 2
    return np.stack([p.from_unit(fractions[..., i]) for i, p in enumerate(priors)], axis=-1)


@dataclass(frozen=True)
class Batch:
    rows: np.ndarray
    signals: np.ndarray  # (rows, channels, samples), in physical units
    labels: np.ndarray


class Examples:
    def __init__(self, dataset: Dataset, signal: str, split: str) -> None:
        self._dataset, self._signal, self._split = dataset, signal, split
        self.count = sum(len(dataset.accepted(split, block)) for block in dataset.blocks(2**16))

    def in_order(self, size: int = 256) -> Iterator[Batch]:
        for block in self._dataset.blocks(9 * size):
            rows = self._dataset.accepted(self._split, block)
            for first in range(0, len(rows), size):
                yield self._read(rows[first : first + size])

    def shuffled(self, size: int, random: np.random.Generator) -> Iterator[Batch]:
        """Full batches, without end. Blocks from all over the dataset are mixed in a buffer."""
        dataset, signal = self._dataset, self._dataset.signals[self._signal]
        capacity = max(size, _BUFFER_VALUES // (len(signal.channels) * signal.samples))
        rows = np.empty(0, np.int64)
        while True:
            for block in random.permutation(-(-len(dataset) // _BLOCK_ROWS)):
                span = slice(block * _BLOCK_ROWS, (block + 1) * _BLOCK_ROWS)
                rows = np.append(rows, dataset.accepted(self._split, span))
                if len(rows) >= max(size, min(capacity, self.count)):
                    taken = len(rows) // size * size
                    buffer, rows = self._read(np.sort(rows[:taken])), rows[taken:]
                    for chosen in random.permutation(taken).reshape(-1, size):
                        yield Batch(buffer.rows[chosen], buffer.signals[chosen], buffer.labels[chosen])

    def _read(self, rows: np.ndarray) -> Batch:
        labels = to_labels(self._dataset.parameters(rows), self._dataset.priors)
        return Batch(rows, self._dataset.signal(self._signal, rows), labels.astype(np.float32))
