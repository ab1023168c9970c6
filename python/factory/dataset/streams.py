"""Random numbers addressed by seed, purpose and row, so that no row depends on another."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What random numbers are drawn for. Every dataset depends on these values: change none."""

    PARAMETERS = 0
    SPLIT = 1
    MODEL = 2
    AUDIT = 3
    SHUFFLE = 4


def random_bits(seed: int, stream: Stream, rows: range, width: int = 1) -> np.ndarray:
    """Return (rows, width) of uint64. NumPy keeps Philox's raw output fixed between versions."""
    counters = -(-width // 4)  # each counter value gives four numbers
    key = np.array([seed, stream], np.uint64)
    generator = np.random.Philox(key=key, counter=rows.start * counters)
    return generator.random_raw((len(rows), 4 * counters))[:, :width]


def random_fractions(seed: int, stream: Stream, rows: range, width: int = 1) -> np.ndarray:
    """Return (rows, width) numbers that are uniform on [0, 1)."""
    return (random_bits(seed, stream, rows, width) >> np.uint64(11)) * 2.0**-53


def split_of(seed: int, rows: range) -> np.ndarray:
    """Return 0 (train), 1 (validation) or 2 (test) for each row, in the proportions 7 : 1 : 1."""
    ninths = (9 * random_fractions(seed, Stream.SPLIT, rows)[:, 0]).astype(np.int8)
    return np.maximum(ninths - 6, 0).astype(np.uint8)
