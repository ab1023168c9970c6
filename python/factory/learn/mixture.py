"""A joint posterior as a mixture of Gaussians, and its calibration.

The mixture is over probits: each label's quantile in its prior, taken to the normal distribution.
So no sample leaves the prior, and a parameter that is undetermined is just a standard normal.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from factory.learn.run import WIDENING_FILE, read_arrays
from factory.support.arrays import save_named_arrays

EDGE = 1 - 1e-5  # a label at the very end of its prior would have no finite probit
_SCALES = 2 ** np.arange(-2, 4.1, 0.5)
_ITERATIONS = 60


def to_probits(labels: np.ndarray) -> np.ndarray:
    return ndtri((np.clip(labels, -EDGE, EDGE) + 1) / 2)


def _from_probits(probits: np.ndarray) -> np.ndarray:
    return 2 * ndtr(probits) - 1


@dataclass(frozen=True)
class Mixture:
    """A mixture of Gaussians for each row, over the parameters that vary."""

    log_weights: np.ndarray  # (rows, components)
    means: np.ndarray  # (rows, components, parameters)
    factors: np.ndarray  # (rows, components, parameters, parameters): triangular, and whitening

    @classmethod
    def joined(cls, parts: Iterable["Mixture"], axis: int = 0) -> "Mixture":
        """Join mixtures row after row, or along axis 1 the components of several networks."""
        each = list(parts)
        return cls(*(np.concatenate([getattr(m, f.name) for m in each], axis) for f in fields(cls)))

    def __getitem__(self, rows: slice | np.ndarray) -> "Mixture":
        return Mixture(self.log_weights[rows], self.means[rows], self.factors[rows])

    def whitened(self, probits: np.ndarray) -> np.ndarray:
        """Turn (rows, points, parameters) into (rows, components, points, parameters)."""
        return (probits[:, None] - self.means[:, :, None]) @ self.factors.swapaxes(2, 3)

    def log_heights(self) -> np.ndarray:
        """Return the logarithm of each component's weight times its factor's determinant."""
        return self.log_weights + np.log(np.einsum("rcpp->rcp", self.factors)).sum(axis=2)

    def mean_labels(self) -> np.ndarray:
        """Return (rows, parameters). For a normal z, Φ(z) has the mean Φ(μ / √(1 + σ²))."""
        variances = np.sum(np.linalg.inv(self.factors) ** 2, axis=3)
        labels = _from_probits(self.means / np.sqrt(1 + variances))
        return np.einsum("rc,rcp->rp", np.exp(self.log_weights), labels)


@dataclass(frozen=True)
class Widening:
    """How the whitened errors of validation rows are really spread.

    A network is too sure of itself on rows that it has not seen, and has a few large errors. So
    every component is shifted, reshaped, and replaced by a blend of narrower and wider copies.
    """

    shift: np.ndarray  # (parameters)
    shape: np.ndarray  # (parameters, parameters): the Cholesky factor of a covariance
    scales: np.ndarray
    shares: np.ndarray  # of the scales

    @classmethod
    def fit(cls, mixture: Mixture, labels: np.ndarray) -> "Widening":
        """Fit the widening by expectation-maximisation."""
        rows, size = labels.shape
        errors, heights = mixture.whitened(to_probits(labels)[:, None]), mixture.log_heights()
        flat = errors.reshape(-1, size)
        found = cls(np.zeros(size), np.eye(size), _SCALES, softmax(-(np.log(_SCALES) ** 2)))
        for _ in range(_ITERATIONS):
            logs = heights[:, :, None] + found._log_densities(errors)[:, :, 0]
            blame = softmax(logs, axis=(1, 2))
            weights = (blame / _SCALES**2).sum(axis=2).ravel()
            shift = weights @ flat / weights.sum()
            scatter = (flat - shift).T * weights @ (flat - shift)
            # As if a row for each parameter had been spherical, which few rows need.
            covariance = (scatter + np.eye(size) * np.trace(scatter) / rows) / (rows + size)
            shares = (blame.sum(axis=(0, 1)) + 1 / len(_SCALES)) / (rows + 1)
            found = cls(shift, np.linalg.cholesky(covariance), _SCALES, shares)
        return found

    @classmethod
    def read(cls, folder: Path) -> "Widening":
        return cls(**read_arrays(folder / WIDENING_FILE, [field.name for field in fields(cls)]))

    def save(self, folder: Path) -> None:
        save_named_arrays(folder / WIDENING_FILE, vars(self))

    def _log_densities(self, errors: np.ndarray) -> np.ndarray:
        """The result has a last axis of scales in the place of the parameters."""
        size = len(self.shift)
        squares = np.square((errors - self.shift) @ np.linalg.inv(self.shape).T).sum(axis=-1)
        heights = np.log(self.shares) - size * np.log(np.sqrt(2 * np.pi) * self.scales)
        heights -= np.log(np.diag(self.shape)).sum()
        return heights - squares[..., None] / (2 * self.scales**2)

    def log_density(self, mixture: Mixture, labels: np.ndarray) -> np.ndarray:
        """Return (rows, points) for labels of (rows, points, parameters), on their scale."""
        probits = to_probits(labels)
        logs = mixture.log_heights()[:, :, None, None] + self._log_densities(
            mixture.whitened(probits)
        )
        stretch = (probits**2 / 2 + np.log(np.pi / 2) / 2).sum(axis=2)  # of labels into probits
        is_inside = (np.abs(labels) <= 1 + 1e-9).all(axis=2)
        return np.where(is_inside, logsumexp(logs, axis=(1, 3)) + stretch, -np.inf)

    def sample(self, mixture: Mixture, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw labels, as (rows, count, parameters)."""
        rows, components, size = mixture.means.shape
        probits = np.empty((rows, count, size))
        for row in range(rows):
            chosen = random.choice(components, count, p=softmax(mixture.log_weights[row]))
            scales = random.choice(self.scales, (count, 1), p=self.shares / self.shares.sum())
            errors = self.shift + scales * random.standard_normal((count, size)) @ self.shape.T
            for component in np.unique(chosen):
                own = chosen == component
                offsets = np.linalg.solve(mixture.factors[row, component], errors[own].T).T
                probits[row, own] = mixture.means[row, component] + offsets
        return _from_probits(probits)
