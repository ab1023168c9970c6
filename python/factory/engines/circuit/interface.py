"""One rank's part of a circuit: what an engine is given, and how it is driven."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from factory.cells.sources import CellSource

Origin = CellSource | str  # a Blue Brain package, or the name of a grown shape

DT_MS, V_INIT_MV = 0.1, -60.0
CELSIUS = 34.0  # at which the Blue Brain cells were fitted
THRESHOLD_MV = -10.0  # a soma that rises through it sends a spike
DELAY_STEPS = 20  # of every synapse, so ranks need to exchange spikes only this often


class Receptor(NamedTuple):
    rise_ms: float
    decay_ms: float
    reversal_mv: float


@dataclass(frozen=True)
class Group:
    """Cells that share a template. A cell's number is also its number as a source of spikes."""

    template: int
    cells: range
    receptors: tuple[Receptor, Receptor]
    source: np.ndarray  # (synapses)
    site: np.ndarray  # (synapses): a flat index into (cells, segments, receptors)
    weight_us: np.ndarray  # (synapses): the peak conductance
    # (1 + probes, cells, segments): mV at each contact for a nA through the membrane. The first
    # contact's potential is summed by class.
    weights: np.ndarray
    owner: np.ndarray  # (cells, segments): the class


@dataclass(frozen=True)
class CircuitSize:
    sources: int  # the cells of all ranks, and then the trains from outside
    classes: int
    probes: int
    comm: Any = None  # of mpi4py, if there are several ranks


@dataclass(frozen=True)
class Firing:
    """Spikes in the order of their steps. One in step n is at the time n dt."""

    source: np.ndarray
    step: np.ndarray

    @classmethod
    def joined(cls, parts: list["Firing"]) -> "Firing":
        """Merge by step and then by source, so that the order hides how the work was shared."""
        source = np.concatenate([np.zeros(0, np.int32), *(part.source for part in parts)])
        step = np.concatenate([np.zeros(0, np.int32), *(part.step for part in parts)])
        order = np.lexsort((source, step))
        return cls(source[order], step[order])

    def during(self, first: int, stop: int) -> "Firing":
        low, high = np.searchsorted(self.step, np.array([first, stop], self.step.dtype))
        return Firing(self.source[low:high], self.step[low:high])


class CircuitEngine(Protocol):
    def start(
        self, outside: Firing, steady_us: np.ndarray, steady_mv: np.ndarray, seed: int
    ) -> None:
        """Go back to time 0, with a steady conductance at each soma, and seed the channels."""

    def advance(self, steps: int) -> np.ndarray:
        """Go on by at most one delay. Return the potentials (classes + probes, steps)."""

    def somata(self) -> np.ndarray:
        """Return the voltages (this rank's cells, steps) of the last `advance`."""

    def voltages(self) -> list[np.ndarray]:
        """Return (cells, segments) for each group."""

    def firing(self) -> Firing:
        """Return the spikes of this rank's cells so far."""
