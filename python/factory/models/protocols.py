"""What a model may offer beyond `simulate`. A model has a protocol if it has its members."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from factory.models.interface import Batch, Design, Model, Rows, Signal, Status
from factory.support.errors import FactoryError

if TYPE_CHECKING:
    from factory.engines.interface import Injection, Traces


@runtime_checkable
class Auditable(Protocol):
    """A model whose rows can be simulated again on the reference engine, and compared."""

    design: Design
    needs_audit: bool  # False while it runs on the reference engine itself
    spike_threshold_mv: float
    # How far its voltages may by design be from the reference's: the median RMS between spikes.
    approximation_mv: float | None

    def simulate(self, rows: Rows) -> Batch: ...

    def simulate_reference(self, rows: Rows) -> Batch: ...

    def draws_own_noise(self, index: int) -> bool:
        """Tell whether the engines draw other random numbers for a row, and so can agree on it
        only in their statistics."""

    def audit_cache_key(self) -> str:
        """Return a text that changes whenever the runs of a user's own cell might. It is empty if
        no check is needed before the first use."""


@runtime_checkable
class AuditableByReplay(Protocol):
    """A circuit, whose rows are too long and too chaotic to be simulated again."""

    needs_audit: bool

    def replay(self, row: Rows, batch: Batch, place: int) -> dict[str, Any]:
        """Give some cells of a simulated row their input again, on the reference engine.

        Returns whether it `agrees`, whether a disagreement is `conclusive` by itself, and under
        `replayed` what was found for each cell.
        """


@dataclass(frozen=True)
class Nudge:
    """A pull of the simulation towards an observed signal, with this time constant."""

    signal: str
    target: np.ndarray  # (channels, samples), as a dataset stores it
    tau_ms: float


@runtime_checkable
class Nudgeable(Protocol):
    """A model that can be pulled towards a recording, which makes the misfit smooth."""

    nudge_times_ms: tuple[float, ...]  # increasing; empty if its engine cannot nudge

    def simulate_nudged(self, rows: Rows, nudge: Nudge) -> Batch: ...


@runtime_checkable
class Responsive(Protocol):
    """A model that takes other stimuli than its recipe's."""

    dt_ms: float  # the step of an injection's command
    sites: list[str]  # the recorded ones, in the order of their channels
    limits: np.ndarray  # for each channel, the size beyond which a run has diverged

    def respond(self, rows: Rows, injections: "Sequence[Injection]", paired: bool) -> "Traces":
        """Run every row under every injection or, if `paired`, row i under injection i."""


@runtime_checkable
class CutsItsSignals(Protocol):
    """A model that stores only a part of what it simulates."""

    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        """Return one row's signals (channels, samples) from start to end, with nothing cut."""


@dataclass(frozen=True)
class Raster:
    """The spikes of some neurons, in the order of time."""

    neuron: np.ndarray
    time_ms: np.ndarray

    def after(self, start_ms: float) -> "Raster":
        first = np.searchsorted(self.time_ms, start_ms)
        return Raster(self.neuron[first:], self.time_ms[first:])


@runtime_checkable
class HasRaster(Protocol):
    """A circuit whose spikes can be drawn."""

    def raster(self, row: Rows) -> Raster:
        """Return the spikes of a few neurons, over a short time."""


def needs_audit(model: Model) -> bool:
    return isinstance(model, Auditable | AuditableByReplay) and model.needs_audit


def nudge_times_ms(model: Model) -> tuple[float, ...]:
    return model.nudge_times_ms if isinstance(model, Nudgeable) else ()


def simulate_nudged(model: Model, rows: Rows, nudge: Nudge | None) -> Batch:
    """Simulate under the nudge, or freely if there is none or the model takes none."""
    if nudge and isinstance(model, Nudgeable) and model.nudge_times_ms:
        return model.simulate_nudged(rows, nudge)
    return model.simulate(rows)


def simulate_whole(model: Model, row: Rows) -> list[tuple[Signal, np.ndarray]]:
    if isinstance(model, CutsItsSignals):
        return model.simulate_whole(row)
    batch = model.simulate(row)
    if batch.status[0] == Status.FAILED:
        raise FactoryError(f"The run failed: {batch.reasons[0]}")
    return [(signal, batch.signals[signal.name][0]) for signal in model.design.signals]


def raster_of(model: Model, row: Rows) -> Raster | None:
    return model.raster(row) if isinstance(model, HasRaster) else None
