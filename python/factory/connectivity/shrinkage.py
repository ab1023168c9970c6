"""Empirical Bayes: each weight is pulled towards 0 by as much as all the weights suggest.

The prior is a mixture of zero-mean normals with a point at 0 (Stephens 2017). It assumes no sign,
no size and no share of true inputs.
"""

import numpy as np

_ROUNDS, _RATIO = 60, 2.0  # between the deviations of the normals


def shrink(match: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return each train's posterior mean given all other stretches: (stretches, trains)."""
    total, known = match.sum(axis=0), information.sum(axis=0)
    typical = 1 / np.sqrt(np.median(known))
    largest = np.max(np.abs(total) / np.maximum(known, 1e-3 / typical**2), initial=typical)
    powers = np.arange(np.log(4 * largest / typical) / np.log(_RATIO))
    variances = np.r_[0, typical / 2 * _RATIO**powers] ** 2
    likelihoods = _likelihoods(total, known, variances)[0]
    mixture = np.full(len(variances), 1 / len(variances))
    for _ in range(_ROUNDS):  # expectation and maximisation
        mixture *= likelihoods @ (1 / (mixture @ likelihoods)) / len(total)
    means, mixture = [], mixture + 1e-12
    for others in zip(total - match, (known - information).clip(0), strict=True):
        likelihoods, estimates = _likelihoods(*others, variances)
        means.append(mixture @ (likelihoods * estimates) / (mixture @ likelihoods))
    return np.array(means)


def _likelihoods(
    match: np.ndarray, information: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return unnormalised likelihoods and posterior means, each (normals, trains)."""
    widening = 1 + variances[:, None] * information
    estimates = variances[:, None] * match / widening
    exponents = estimates * match / 2
    return np.exp((exponents - exponents.max(axis=0)).clip(-100)) / np.sqrt(widening), estimates
