"""Correcting the networks' spreads, so that intervals hold on easy and on hard rows alike.

A network learns the noise of its hardest rows by heart, and hardly notices slow noise. So its
errors grow with some other power of its spread than the first, and with a trace's novelty too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# The least and the greatest power and gain. These keep a few odd rows from setting wild ones.
_BOUNDS = (0.5, 0.0), (2.0, 2.0)
_LEAST_ERROR, _LEAST_RESIDUAL, _REWEIGHTINGS = 1e-6, 1e-3, 50


@dataclass(frozen=True)
class SpreadCorrection:
    """For each parameter, a spread becomes spread ** power × exp(gain × novelty)."""

    powers: list[float]
    gains: list[float]

    @classmethod
    def none(cls, parameters: int) -> Self:
        return cls([1.0] * parameters, [0.0] * parameters)

    @classmethod
    def fit(cls, errors: np.ndarray, spread: np.ndarray, novelty: np.ndarray, share: float) -> Self:
        """Regress the quantile `share` of the errors' sizes, in logarithms.

        `errors` and `spread` are (rows, parameters), and `novelty` is (rows).
        """
        found = []
        for own_errors, log_spread in zip(errors.T, np.log(spread).T, strict=True):
            terms = np.column_stack([log_spread, novelty, np.ones(len(novelty))])
            excess = np.log(np.abs(own_errors) + _LEAST_ERROR) - log_spread
            extra_power, gain, _ = _quantile_regression(terms, excess, share)
            found.append((1 + extra_power, gain))
        return cls(*np.clip(found, *_BOUNDS).T.tolist())

    def __call__(self, spread: np.ndarray, novelty: np.ndarray) -> np.ndarray:
        return np.asarray(spread**self.powers * np.exp(np.outer(novelty, self.gains)))


def _quantile_regression(terms: np.ndarray, values: np.ndarray, share: float) -> np.ndarray:
    """Solve it by reweighted least squares. The last term is the constant."""
    weights = np.ones(len(values))
    ridge = np.diag([1.0, 1.0, 0.0])  # which leaves out a term that is the same in all rows
    for _ in range(_REWEIGHTINGS):
        weighted = terms.T * weights
        factors = np.linalg.solve(weighted @ terms + ridge, weighted @ values)
        residuals = values - terms @ factors
        weights = np.abs(share - (residuals < 0)) / np.maximum(np.abs(residuals), _LEAST_RESIDUAL)
    return factors
