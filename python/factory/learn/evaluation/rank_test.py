"""The test of a joint posterior by ranks."""

from typing import Any

import numpy as np
from scipy.stats import kstest

from factory.learn.mixture import Mixture, Widening
from factory.learn.targets import Targets

_RANKED_SAMPLES, _RANKED_TOGETHER, _RANK_BINS = 255, 32, 10


def rank_test(
    targets: Targets, widening: Widening, mixture: Mixture, labels: np.ndarray
) -> dict[str, Any]:
    """Run simulation-based calibration (Talts et al. 2018) on rows with these true labels.

    If the posterior is right, the truth is like any of its samples, so its rank among them is
    uniform. That holds for each parameter, and for the density, which tests them together.
    """
    random, truth, parts = np.random.default_rng(0), labels[:, None, targets.varied], []
    for first in range(0, len(labels), _RANKED_TOGETHER):
        rows = slice(first, first + _RANKED_TOGETHER)
        drawn = widening.sample(mixture[rows], _RANKED_SAMPLES, random)
        points = np.concatenate([truth[rows], drawn], axis=1)
        values = np.dstack([points, widening.log_density(mixture[rows], points)])
        parts.append((values[:, 0, -1], (values[:, 1:] < values[:, :1]).sum(axis=1)))
    log_densities, ranks = map(np.concatenate, zip(*parts, strict=True))
    shares = (ranks + random.random(ranks.shape)) / (_RANKED_SAMPLES + 1)
    tests = [
        {
            "p": float(kstest(column, "uniform").pvalue),
            "counts": np.histogram(column, _RANK_BINS, (0, 1))[0].tolist(),
        }
        for column in shares.T
    ]
    names = np.compress(targets.varied, targets.names).tolist()
    return {
        "rows": len(labels),
        # Over the prior's density. A truth outside the prior, of another dataset, has none.
        "information_nats": float(np.mean(log_densities[np.isfinite(log_densities)]))
        + len(names) * np.log(2),
        "p": min(1.0, len(tests) * min(test["p"] for test in tests)),  # by Bonferroni's bound
        "joint": tests[-1],
        "parameters": dict(zip(names, tests, strict=False)),
    }
