"""What `predict` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from factory.learn.resimulation import Overlay
from factory.models.interface import Parameter, Signal
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Prediction(Tabular):
    """Parameters for each row of some signals, in physical units. A row without a signal has NaN.

    Attributes:
        priors: Each parameter's name, units and range. `names` and `units` list the first two.
        sources: What each row is, such as "row 7" or "sweep 2".
        estimate: (rows, parameters).
        low: (rows, parameters): where each one's 90 % interval begins.
        high: (rows, parameters): where it ends.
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
        """A line for each parameter of each row.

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
        """A Matplotlib figure of the estimates and intervals of up to 100 rows, over each prior.

        If it was predicted with `draw=True`, the figure shows the traces and the model instead.

        Examples:
            >>> factory.predict("run", "data").plot().savefig("estimates.png")
        """
        from factory.learn.prediction import plots

        if self.overlays:
            return plots.plot_overlays(self.signal, self.overlays, "observed")
        ends = np.array([self.low, self.high])
        return plots.plot_estimates(self.priors, self.estimate, ends, self.unlike_training)
