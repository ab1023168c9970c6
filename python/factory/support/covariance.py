"""What a covariance says is determined: of single parameters, and of their sums."""

from typing import Any

import numpy as np

PRIOR_VARIANCE = 1 / 3  # of a label, which is uniform from -1 to 1
# A parameter is undetermined if the error is still this share of what guessing the mean gives.
UNDETERMINED_SHARE = 0.8
_LEAST_NAMED_WEIGHT = 0.2


def combinations(covariance: np.ndarray, names: list[str]) -> list[dict[str, Any]]:
    """List the sums of parameters, the best determined first.

    The covariance is in units of the prior's variance.
    """
    variances, directions = np.linalg.eigh(covariance)
    found = []
    for variance, weights in zip(variances, directions.T, strict=True):
        order = np.argsort(-np.abs(weights))
        weights = weights * np.sign(weights[order[0]])
        named = order[: max(1, (np.abs(weights) >= _LEAST_NAMED_WEIGHT).sum())]
        terms = (
            f"{'-' if weights[i] < 0 else '+'} {abs(weights[i]):.2f} {names[i]}" for i in named
        )
        found.append(
            {
                "text": " ".join(terms).removeprefix("+ "),
                "share": float(np.sqrt(max(variance, 0))),
                "weights": dict(zip(names, weights.tolist(), strict=True)),
            }
        )
    return found
