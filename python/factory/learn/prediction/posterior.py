"""What `TrainedRun.posterior` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from factory.models.interface import Parameter
from factory.support.covariance import PRIOR_VARIANCE, combinations
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        from factory.learn.prediction.plots import plot_pairs

        return plot_pairs(self.priors, self.samples)
