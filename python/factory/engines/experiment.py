"""What both engines are asked to do, and what they answer."""

from dataclasses import dataclass, field

import numpy as np

from factory.cells.spec import CellParameter
from factory.support.errors import FactoryError


@dataclass(frozen=True)
class Contacts:
    """Extracellular electrodes, placed from the soma's centre."""

    points_um: np.ndarray  # (contacts, points, 3)
    conductivity_s_per_m: float


@dataclass(frozen=True)
class Experiment:
    """Each stimulus is a separate run from rest, recorded at every site."""

    parameters: dict[str, CellParameter]  # in the order of the columns
    dt_ms: float
    currents_na: np.ndarray  # (stimuli, samples)
    electrodes: list[str]  # a site for each stimulus
    sites: list[str]
    time_limit_s: float | None = None
    contacts: Contacts | None = None
    # The vector engine can pull the first site towards these voltages, wherever they are not NaN.
    target_mv: np.ndarray | None = None  # (stimuli, samples)
    nudge_tau_ms: float = 1.0

    @property
    def trace_shape(self) -> tuple[int, int, int]:
        contacts = len(self.contacts.points_um) if self.contacts else 0
        return len(self.electrodes), len(self.sites) + contacts, self.currents_na.shape[1]


@dataclass
class Traces:
    # (rows, stimuli, the sites and then the contacts, samples); sample n is at n dt
    voltage_mv: np.ndarray
    failures: dict[int, str] = field(default_factory=dict)  # by row


@dataclass(frozen=True)
class PassiveMembrane:
    capacitance_uf_per_cm2: float
    resistance_ohm_cm2: float
    axial_ohm_cm: float


@dataclass(frozen=True)
class Impulses:
    """Inward membrane currents that each last one step, in the order of their steps."""

    step: np.ndarray
    segment: np.ndarray
    current_na: np.ndarray


class Unsupported(FactoryError):
    """The vector engine cannot run this model. The message names the construct in the way."""
