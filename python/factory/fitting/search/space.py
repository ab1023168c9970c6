"""The space that is searched: one standard normal coordinate for each free parameter.

The normal distribution function takes a coordinate to a fraction of the parameter's range. So
every point lies within the ranges, and the recipe's prior is the standard normal.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from factory.models.interface import Parameter

_NEAREST_TO_AN_END = 0.005  # of the range, for a given value: the end itself is infinitely far


class Space:
    def __init__(self, priors: Sequence[Parameter]) -> None:
        self.priors = tuple(priors)
        self.free = [column for column, p in enumerate(priors) if p.low < p.high]
        self.dimensions = len(self.free)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return (rows, parameters) in physical units, for (rows, dimensions)."""
        fractions = np.zeros((len(self.priors), len(points)))
        fractions[self.free] = ndtr(points).T
        return np.column_stack(list(map(Parameter.from_unit, self.priors, fractions)))

    def point(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the point of one row of values, moving in those outside their ranges."""
        fractions = [
            p.to_unit(np.clip(value, p.low, p.high))
            for p, value in zip(self.priors, values, strict=True)
        ]
        return ndtri(np.clip(fractions, _NEAREST_TO_AN_END, 1 - _NEAREST_TO_AN_END))[self.free]
