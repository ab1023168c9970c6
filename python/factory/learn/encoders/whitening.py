"""Removing the correlations between features, so that small differences become visible."""

import numpy as np

# Of the total variance. With less, rounding in float64 can break the Cholesky factorisation.
_LEAST_RIDGE = 1e-13


def fit_whitening(features: np.ndarray, floor: float) -> np.ndarray:
    """Return a matrix whose last row is the mean. Variation below `floor` is not magnified.

    Each feature becomes what those before it do not predict. Principal components would mix the
    clean start of a trace with its chaotic end, and the network would have to unmix them.
    """
    return _whitening(np.atleast_2d(np.cov(features.T, bias=True)), features.mean(axis=0), floor)


def damped(whitening: np.ndarray, factor: float) -> np.ndarray:
    """Return the whitening with a floor of `factor` times the typical feature's own variation."""
    root = np.linalg.inv(whitening[:-1].T)
    return _whitening(root @ root.T, whitening[-1], factor * np.median(np.diag(root)))


def _whitening(covariance: np.ndarray, mean: np.ndarray, floor: float) -> np.ndarray:
    ridge = np.eye(len(covariance)) * max(floor**2, _LEAST_RIDGE * np.trace(covariance))
    return np.vstack([np.linalg.inv(np.linalg.cholesky(covariance + ridge)).T, mean])


def whiten(features: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    matrix, mean = whitening[:-1], whitening[-1]
    return (features - mean) @ matrix
