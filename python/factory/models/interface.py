"""What generation, storage and learning know of a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Literal

import numpy as np

from factory.recipe.schema import Prior
from factory.signals.trains import Trains

ENGINES = ("auto", "vector", "neuron")
MAX_ROW_VALUES = 2**29  # of one signal or array: HDF5 holds 4 GB in a chunk


class Status(IntEnum):
    ACCEPTED = 0
    REJECTED = 1
    FAILED = 2
    PENDING = 255


@dataclass(frozen=True)
class Parameter:
    name: str
    units: str
    low: float
    high: float
    base: float
    prior: str  # "uniform" or "log-uniform"

    def from_unit(self, fraction: np.ndarray) -> np.ndarray:
        """The value at a fraction of the prior, from 0 to 1."""
        if self.prior == "log-uniform":
            values = self.low * (self.high / self.low) ** fraction
        else:
            values = self.low + (self.high - self.low) * fraction
        return np.clip(values, self.low, self.high)  # against rounding

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        if self.low == self.high:
            return np.full(np.shape(values), 0.5)
        if self.prior == "log-uniform":
            return np.log(values / self.low) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)


def parameter_of(name: str, prior: Prior, units: str) -> Parameter:
    """With these units and the middle of the prior as its base, unless the recipe has others."""
    found = Parameter(name, prior.units or units, prior.low, prior.high, 0, prior.prior)
    middle = float(found.from_unit(np.array(0.5)))
    return replace(found, base=middle if prior.base is None else prior.base)


# What a signal is like. It decides how networks read it, and how two of them are compared.
#   trace     Time 0 means the same in every row, and the same parameters give the same course.
#   spiking   Such a trace of a membrane potential in mV, whose spikes are worth a closer look.
#   ongoing   Activity whose statistics matter and whose clock does not, such as an LFP.
#   evoked    A noisy response to each of the stimuli at `onsets_ms`.
SignalKind = Literal["trace", "spiking", "ongoing", "evoked"]


@dataclass(frozen=True)
class Signal:
    name: str
    units: str
    channels: tuple[str, ...]
    samples: int
    dt_ms: float
    t0_ms: float
    scale: float  # value = stored * scale
    limit: float  # a row that goes beyond this, either way, has diverged
    tolerance: float  # the RMS difference from the reference engine that the audit allows
    kind: SignalKind = "trace"
    onsets_ms: tuple[float, ...] = ()  # of the stimuli of an evoked signal

    @property
    def stationary(self) -> bool:
        """Whether its kind is "ongoing"."""
        return self.kind == "ongoing"

    @property
    def repeats(self) -> bool:
        """Whether a simulation with the true parameters would follow it sample by sample."""
        return self.kind in ("trace", "spiking")

    @property
    def time_ms(self) -> np.ndarray:
        return self.t0_ms + self.dt_ms * np.arange(self.samples)


@dataclass(frozen=True)
class Array:
    """Numbers that each row keeps exactly, and that are not sampled in time."""

    name: str
    units: str
    dtype: str  # "<i4" or "<f4"
    shape: tuple[int, ...]


def train_arrays(trains: int, most_spikes: int, dt_ms: float) -> tuple[Array, Array]:
    """Spike trains are ragged: each one's count, then all their steps in turn, then zeros."""
    return (
        Array("spike_counts", "1", "<i4", (trains,)),
        Array("spike_steps", f"{dt_ms:g} ms", "<i4", (most_spikes,)),
    )


@dataclass(frozen=True)
class Design:
    """What each row of a model's dataset holds, and what it is made from."""

    parameters: tuple[Parameter, ...]
    signals: tuple[Signal, ...]
    summaries: dict[str, int] = field(default_factory=dict)  # name: how many numbers in a row
    # Row i is made with variants[i % len(variants)], and says so in the column `variant_column`.
    variant_column: str = "variant"
    variants: tuple[str, ...] = ("",)
    # For each variant, the parameters that it lacks. They stay at their base value.
    absent: tuple[tuple[int, ...], ...] = ((),)
    hashes: dict[str, str] = field(default_factory=dict)  # SHA-256 of each input
    notes: tuple[str, ...] = ()  # what a user of the data should know
    arrays: tuple[Array, ...] = ()
    # Summaries of one number that networks learn beside the parameters, each with its range.
    outcomes: tuple[Parameter, ...] = ()


@dataclass(frozen=True)
class Constant:
    """An array that is the same for every row, such as the stimulus."""

    values: np.ndarray
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Rows:
    index: np.ndarray  # (rows): place in the dataset
    values: np.ndarray  # (rows, parameters), in physical units
    seeds: np.ndarray  # (rows): for any randomness within a row

    @classmethod
    def of(cls, values: np.ndarray) -> "Rows":
        """Outside any dataset: all of the first variant and with one seed, so that they differ by
        their values alone."""
        zeros = np.zeros(len(values), int)
        return cls(zeros, values, zeros)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: slice | np.ndarray | list[int]) -> "Rows":
        return Rows(self.index[chosen], self.values[chosen], self.seeds[chosen])


@dataclass
class Batch:
    """Simulated rows. A failed row's signals, summaries and arrays are zero."""

    signals: dict[str, np.ndarray]  # (rows, channels, samples), float32
    summaries: dict[str, np.ndarray]  # (rows, numbers)
    status: np.ndarray
    reasons: list[str]  # empty for an accepted row
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def empty(cls, design: Design, rows: int) -> "Batch":
        return cls(
            {
                s.name: np.zeros((rows, len(s.channels), s.samples), np.float32)
                for s in design.signals
            },
            {name: np.zeros((rows, width)) for name, width in design.summaries.items()},
            np.full(rows, Status.ACCEPTED, np.uint8),
            [""] * rows,
            {a.name: np.zeros((rows, *a.shape), a.dtype) for a in design.arrays},
        )

    def keep_trains(self, row: int, trains: Trains) -> None:
        """In the arrays of `train_arrays`. The row fails if they are too short."""
        if len(trains.steps) > (most := self.arrays["spike_steps"].shape[1]):
            self.flag(
                row, Status.FAILED, f"runaway firing: over the {most:,} spikes that a row holds"
            )
            return
        self.arrays["spike_counts"][row] = trains.counts
        self.arrays["spike_steps"][row, : len(trains.steps)] = trains.steps

    def flag(self, row: int, status: Status, reason: str) -> None:
        self.status[row], self.reasons[row] = status, reason


@dataclass(frozen=True)
class Spikes:
    """In the order of time."""

    neuron: np.ndarray
    time_ms: np.ndarray

    def after(self, start_ms: float) -> "Spikes":
        first = np.searchsorted(self.time_ms, start_ms)
        return Spikes(self.neuron[first:], self.time_ms[first:])


@dataclass(frozen=True)
class Nudge:
    """A pull of the simulation towards an observed signal, with this time constant."""

    signal: str
    target: np.ndarray  # (channels, samples), as a dataset stores it
    tau_ms: float


class Model(ABC):
    """A prepared model. Once closed it can be sent to a worker, where it opens what it needs.

    A row's result must depend only on its index, values and seed: never on the rows beside it.
    """

    design: Design
    constants: dict[str, Constant]
    engine: str  # "vector" or "neuron"
    batch_rows: int  # batches of a multiple of this waste nothing
    memory_bytes = 0.0  # that a worker needs, where that limits how many can run

    @abstractmethod
    def simulate(self, rows: Rows) -> Batch: ...

    def simulate_reference(self, rows: Rows) -> Batch:
        """The same rows on the engine that this one is audited against."""
        raise NotImplementedError

    @property
    def unproven(self) -> str:
        """For a user's own model on a fast engine, a text that changes whenever its runs might."""
        return ""

    @property
    def has_reference(self) -> bool:
        return False

    def draws_own_noise(self, index: int) -> bool:
        """Whether the two engines draw other random numbers for this row, and so can agree on it
        only in their statistics."""
        return False

    @property
    def nudge_times_ms(self) -> tuple[float, ...]:
        """For fitting, from the hardest pull to the softest. Empty if it cannot be nudged."""
        return ()

    def simulate_nudged(self, rows: Rows, nudge: Nudge) -> Batch:
        raise NotImplementedError

    @abstractmethod
    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        """One row's signals (channels, samples) from start to end, with nothing cut away."""

    def raster(self, row: Rows) -> Spikes | None:
        """For a network: a few of its neurons' spikes, over a short time."""
        return None

    @abstractmethod
    def close(self) -> None: ...
