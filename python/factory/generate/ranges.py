"""Sets of rows, kept as ranges because there may be billions."""

from collections.abc import Sequence

import numpy as np


def count(ranges: list[range]) -> int:
    return sum(map(len, ranges))


def between(ranges: list[range], start: int, stop: int) -> list[range]:
    """Return the rows from one place to another, counting through all the ranges."""
    pieces = []
    for rows in ranges:
        pieces.append(rows[max(start, 0) : max(stop, 0)])
        start, stop = start - len(rows), stop - len(rows)
    return [piece for piece in pieces if piece]


def rows_at(ranges: list[range], places: Sequence[int] | np.ndarray) -> list[int]:
    """Return the rows at these places, counting through all the ranges."""
    ends = np.cumsum([len(rows) for rows in ranges])
    holders = np.searchsorted(ends, places, side="right")
    return [ranges[i].stop - int(ends[i] - place) for i, place in zip(holders, places, strict=True)]
