"""What `sensitivity` returns."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from factory.signals.stimuli import Waveform
from factory.support import outputs
from factory.support.arguments import AnyPath, as_path
from factory.support.errors import FactoryError
from factory.support.public_calls import inputs_of
from factory.tables.results import Columns, Tabular, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STIMULUS = outputs.series("a stimulus by `factory sensitivity`", r"time \(ms\),I \(nA\)")


@dataclass(frozen=True)
class Sensitivity(Tabular):
    """What an experiment can determine, and what would improve it.

    Errors are RMS, on the networks' scale of -1 to 1 over each prior, where guessing gives 0.58.
    They are about the least that the noise allows, so a trained network's are larger.

    Attributes:
        noise: The deviation that was assumed, in `units`.
        units: The signal's units.
        error: The error over all reported parameters. For a fit it is None.
        parameters: By name: "error", and whether that leaves it "undetermined".
        combinations: Those of a `Posterior`, on average over the prior.
        additions: A "name" and a "kind" (stimulus or site) for each, with the "error" and each
            parameter's "errors" once it is added. The most helpful comes first.
        sweeps: For a fit: a "name" and the ensemble's "disagreement_mv", the largest first.
        optimised: The "error" and the "errors" with the optimised stimulus alone.
        stimulus: The current to play next, with its `values` in nA and its `dt_ms`: the optimised
            one, or else the best of the others.

    Examples:
        >>> found = factory.sensitivity("hh-4e", points=4)
        >>> found.parameters["gna_soma"]["undetermined"], len(found.additions)
        (False, 11)
    """

    noise: float
    units: str
    error: float | None = None
    parameters: dict[str, dict[str, Any]] = field(default_factory=dict)
    combinations: list[dict[str, Any]] = field(default_factory=list, repr=False)
    additions: list[dict[str, Any]] = field(default_factory=list, repr=False)
    sweeps: list[dict[str, Any]] = field(default_factory=list, repr=False)
    optimised: dict[str, Any] | None = field(default=None, repr=False)
    stimulus: Waveform | None = field(default=None, repr=False)

    def table(self) -> Columns:
        """Return a row for each parameter; or for a fit, a row for each sweep.

        Examples:
            >>> list(factory.sensitivity("hh-4e", points=2).table())
            ['parameter', 'error', 'undetermined']
        """
        rows = self.sweeps or [{"parameter": name} | own for name, own in self.parameters.items()]
        return {key: [row[key] for row in rows] for key in rows[0]}

    def write_stimulus(self, path: AnyPath, *, force: bool = False) -> None:
        """Write `stimulus` as a CSV file, which `stimulus.file` and amplifiers' programs take.

        It replaces an earlier proposal. Any other file, or an input, needs `force`.

        Examples:
            >>> factory.sensitivity("hh-4e", points=2).write_stimulus("next.csv")
        """
        if not self.stimulus:
            raise FactoryError("Only a cell in current clamp gets a stimulus proposed.")
        outputs.check_output(path := as_path(path, "path"), STIMULUS, inputs_of(self), force)
        times = outputs.signed_times(self.stimulus.dt_ms * np.arange(len(self.stimulus.values)))
        rows = zip(times, np.char.mod("%.7g", self.stimulus.values), strict=True)
        write_csv(path, ["time (ms)", "I (nA)"], rows)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the errors, the additions and the stimulus.

        Examples:
            >>> factory.sensitivity("hh-4e", points=2).plot().savefig("sensitivity.png")
        """
        from factory.planning.plots import plot_sensitivity

        return plot_sensitivity(**asdict(self))
