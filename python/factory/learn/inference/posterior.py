"""What `TrainedRun.posterior` returns, and the test of a posterior by ranks."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import kstest

from factory.learn.inference.mixture import Mixture, Widening
from factory.learn.targets import Targets
from factory.models.interface import Parameter
from factory.support.covariance import PRIOR_VARIANCE, combinations
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANKED_SAMPLES, _RANKED_TOGETHER, _RANK_BINS = 255, 32, 10


@dataclass(frozen=True)
class Posterior(Tabular):
    """Parameter sets that could have made one signal, drawn together.

    Attributes:
        priors: Each parameter's name, units and range.
        samples: (samples, parameters), in physical units.
        reasons: Why the signal is flagged, if it is. The samples are then the prior's.

    Examples:
        >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
        >>> factory.load_run("joint").posterior(voltage_mv, 500).samples.shape
        (500, 7)
    """

    priors: tuple[Parameter, ...] = field(repr=False)
    samples: np.ndarray
    reasons: tuple[str, ...] = ()

    def table(self) -> Columns:
        """A line for each sample.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
            >>> len(factory.load_run("joint").posterior(voltage_mv, 50).table()["gl"])
            50
        """
        return {prior.name: self.samples[:, i] for i, prior in enumerate(self.priors)}

    def combinations(self) -> list[dict[str, Any]]:
        """The sums of parameters that vary independently, the best determined first.

        Each has "weights" by name, on parameters scaled to their priors; "text", its larger terms;
        and "share", its deviation over the prior's. One with a share near 1 is undetermined.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
            >>> sorted(factory.load_run("joint").posterior(voltage_mv).combinations()[0])
            ['share', 'text', 'weights']
        """
        varied = [(i, prior) for i, prior in enumerate(self.priors) if prior.low < prior.high]
        labels = [2 * prior.to_unit(self.samples[:, i]) - 1 for i, prior in varied]
        covariance = np.atleast_2d(np.cov(labels)) / PRIOR_VARIANCE
        return combinations(covariance, [prior.name for _, prior in varied])

    def plot(self) -> "Figure":
        """A Matplotlib figure of each pair of parameters, for up to 12 of them.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
            >>> factory.load_run("joint").posterior(voltage_mv).plot().savefig("pairs.png")
        """
        from factory.learn.inference.posterior_plots import plot_pairs

        return plot_pairs(self.priors, self.samples)


def rank_test(
    targets: Targets, widening: Widening, mixture: Mixture, labels: np.ndarray
) -> dict[str, Any]:
    """Simulation-based calibration (Talts et al. 2018), on rows with these true labels.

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
