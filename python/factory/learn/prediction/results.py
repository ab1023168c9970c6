"""What `predict` and `TrainedRun.posterior` return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from factory.learn.resimulation import Overlay
from factory.models.interface import Parameter, Signal
from factory.support.covariance import PRIOR_VARIANCE, combinations
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Prediction(Tabular):
    """Parameters for each row of some signals, in physical units. A row without a signal has NaN.

    Attributes:
        priors: Each parameter's name, units and range. `names` and `units` list the first two.
        sources: What each row is, such as "row 7" or "sweep 2".
        estimate: The estimates, as (rows, parameters).
        low: (rows, parameters): where each one's 90 % interval begins.
        high: (rows, parameters): where each interval ends.
        undetermined: (rows, parameters): where the signal says little more than the prior.
        unlike_training: (rows): where the signal is flagged. Such a row's intervals are the
            priors' whole ranges, and its estimates are not to be relied on.
        reasons: For each row, why: any of "rejected", "noisy", "unlike", "misfit", "pace",
            "outside" and "protocol".
        as_recording: (rows): where networks that allow for a rig's noise and errors answered.
        signal: The signal that the run reads.
        misfits: For each refined row, the RMS misfit before and after, in the signal's units.
        tests: For each of `test_sweeps`, the model's RMS misfit, and both counts of spikes.
        overlays: With `draw`, the first few rows beside the model at their estimates.

    Examples:
        >>> prediction = factory.predict("run", "data")
        >>> prediction.estimate.shape
        (300, 7)
        >>> prediction.to_csv("estimates.csv")
    """

    priors: tuple[Parameter, ...] = field(repr=False)
    sources: list[str] = field(repr=False)
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    undetermined: np.ndarray = field(repr=False)
    unlike_training: np.ndarray
    signal: Signal = field(repr=False)
    misfits: dict[int, tuple[float, float]] = field(default_factory=dict)
    tests: list[dict[str, Any]] = field(default_factory=list)
    overlays: list[Overlay] = field(default_factory=list, repr=False)
    reasons: list[tuple[str, ...]] = field(default_factory=list, repr=False)
    as_recording: np.ndarray = field(default_factory=lambda: np.zeros(0, bool), repr=False)

    @property
    def names(self) -> list[str]:
        """Each parameter's name, in the order of the columns."""
        return [prior.name for prior in self.priors]

    @property
    def units(self) -> list[str]:
        """Each parameter's units."""
        return [prior.units for prior in self.priors]

    def table(self) -> Columns:
        """Return a line for each parameter of each row.

        Examples:
            >>> list(factory.predict("run", "data").table())[:6]
            ['source', 'parameter', 'units', 'estimate', 'low', 'high']
        """
        rows, parameters = self.estimate.shape
        return {
            "source": np.repeat(self.sources, parameters),
            "parameter": self.names * rows,
            "units": self.units * rows,
            "estimate": self.estimate.ravel(),
            "low": self.low.ravel(),
            "high": self.high.ravel(),
            "undetermined": self.undetermined.ravel(),
            "unlike_training": np.repeat(self.unlike_training, parameters),
            "reasons": np.repeat(
                [" ".join(own) for own in self.reasons] or [""] * rows, parameters
            ),
        }

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the estimates and intervals of up to 100 rows.

        If it was predicted with `draw=True`, the figure shows the traces and the model instead.

        Examples:
            >>> factory.predict("run", "data").plot().savefig("estimates.png")
        """
        from factory.learn.prediction import plots

        if self.overlays:
            return plots.plot_overlays(self.signal, self.overlays, "observed")
        ends = np.array([self.low, self.high])
        return plots.plot_estimates(self.priors, self.estimate, ends, self.unlike_training)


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
        """Return a line for each sample.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
            >>> len(factory.load_run("joint").posterior(voltage_mv, 50).table()["gl"])
            50
        """
        return {prior.name: self.samples[:, i] for i, prior in enumerate(self.priors)}

    def combinations(self) -> list[dict[str, Any]]:
        """Return the sums of parameters that vary independently, the best determined first.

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
        """Return a Matplotlib figure of each pair of parameters, for up to 12 of them.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
            >>> factory.load_run("joint").posterior(voltage_mv).plot().savefig("pairs.png")
        """
        from factory.learn.prediction.plots import plot_pairs

        return plot_pairs(self.priors, self.samples)
