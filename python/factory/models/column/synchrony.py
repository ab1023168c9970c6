"""How alike the membrane potentials are, from running sums.

The measure is the mean covariance of all pairs over the mean variance. It is 0 for independent
potentials and 1 for equal ones. Baratham (2021) does not say which it used.
"""

from collections.abc import Callable

import numpy as np

from factory.engines.circuit.interface import V_INIT_MV
from factory.models.column.anatomy import LAYERS, SLICES

_SETS = len(LAYERS) + SLICES


class Synchrony:
    """The synchrony of the somata in each layer, and then of the segments in each slice."""

    def __init__(self, groups: list[tuple[int, np.ndarray, np.ndarray]]) -> None:
        """Each group gives its soma's segment, each cell's layer and each segment's slice."""
        self._groups = groups
        self._moments = [np.zeros((2, *slices.shape)) for _, _, slices in groups]
        self._totals: list[np.ndarray] = []

    def add(self, voltages_mv: list[np.ndarray]) -> None:
        changes_mv = [np.subtract(own, V_INIT_MV, dtype=float) for own in voltages_mv]
        for moments, own in zip(self._moments, changes_mv, strict=True):
            moments[0] += own
            moments[1] += own * own
        self._totals.append(self._by_set(changes_mv))

    def result(self, over_ranks: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return each set's synchrony, or NaN if it has fewer than two members."""
        if (samples := len(self._totals)) < 2:
            return np.full(_SETS, np.nan)
        variances = [square / samples - (total / samples) ** 2 for total, square in self._moments]
        own = over_ranks(self._by_set(variances))
        members = over_ranks(self._by_set([np.ones_like(v) for v in variances]))
        shared = over_ranks(np.array(self._totals)).var(axis=0) - own
        return shared / np.where((members > 1) & (own > 0), (members - 1) * own, np.nan)

    def _by_set(self, values: list[np.ndarray]) -> np.ndarray:
        sums = np.zeros(_SETS)
        for (soma, layers, slices), own in zip(self._groups, values, strict=True):
            sums[: len(LAYERS)] += np.bincount(layers, own[:, soma], len(LAYERS))
            sums[len(LAYERS) :] += np.bincount(slices.ravel(), own.ravel(), SLICES)
        return sums
