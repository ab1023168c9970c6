"""What both engines are asked to do, and what they answer."""

from dataclasses import dataclass, field

import numpy as np

from factory.cells.spec import CellParameter
from factory.support.errors import FactoryError


@dataclass(frozen=True)
class Experiment:
    """Each stimulus is a separate run from rest, recorded at every site."""

    parameters: dict[str, CellParameter]  # in the order of the columns
    dt_ms: float
    currents_na: np.ndarray  # (stimuli, samples)
    electrodes: list[str]  # a site for each stimulus
    sites: list[str]
    time_limit_s: float | None = None
    # The vector engine can pull the first site towards these voltages, wherever they are not NaN.
    target_mv: np.ndarray | None = None  # (stimuli, samples)
    nudge_tau_ms: float = 1.0

    @property
    def trace_shape(self) -> tuple[int, int, int]:
        return len(self.electrodes), len(self.sites), self.currents_na.shape[1]


@dataclass
class Traces:
    voltage_mv: np.ndarray  # (rows, stimuli, sites, samples); sample n is at n dt
    failures: dict[int, str] = field(default_factory=dict)  # by row


class Unsupported(FactoryError):
    """The vector engine cannot run this model. The message names the construct in the way."""
