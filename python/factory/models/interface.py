"""What generation, storage and learning know of a model.

`Model`, `Design`, `Parameter`, `Signal`, `Rows`, `Batch` and `Status` are public.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Literal

import numpy as np

from factory.recipe.schema import Prior
from factory.signals.trains import Trains
from factory.support.file_watch import hashes_as_read

MAX_ROW_VALUES = 2**29  # of one signal or array: HDF5 holds 4 GB in a chunk
FLOAT_LIMIT = 1e38  # about the most that float32 holds


class Status(IntEnum):
    """What became of a row.

    Attributes:
        ACCEPTED: It was simulated, and may be learned from.
        REJECTED: It was simulated and its signals are kept, but the model found it unsuitable.
        FAILED: It has no signals. Its reason says why.
        PENDING: The job has not reached it yet.

    Examples:
        >>> factory.Status(2).name
        'FAILED'
    """

    ACCEPTED = 0
    REJECTED = 1
    FAILED = 2
    PENDING = 255


@dataclass(frozen=True)
class Parameter:
    """One column of a row's values, and its prior.

    Args:
        name: As in the recipe's `[parameters]`.
        units: Those of `low`, `high` and `base`.
        low: The lower end of the prior.
        high: Its upper end. If the two are equal, the parameter is fixed.
        base: The value in a single run, unless another is given.
        prior: "uniform" or "log-uniform".

    Examples:
        >>> tau = factory.Parameter("tau", "ms", 1, 100, 10, "log-uniform")
        >>> tau.from_unit(np.array([0, 0.5, 1])).tolist()
        [1.0, 10.0, 100.0]
    """

    name: str
    units: str
    low: float
    high: float
    base: float
    prior: str

    def from_unit(self, fraction: np.ndarray) -> np.ndarray:
        """Return the value at each `fraction` of the prior, from 0 to 1."""
        if self.prior == "log-uniform":
            values = self.low * (self.high / self.low) ** fraction
        else:
            values = self.low + (self.high - self.low) * fraction
        return np.clip(values, self.low, self.high)  # against rounding

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """Return the fraction of the prior that lies below each of `values`."""
        if self.low == self.high:
            return np.full(np.shape(values), 0.5)
        if self.prior == "log-uniform":
            return np.log(values / self.low) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)


def parameter_of(name: str, prior: Prior, units: str) -> Parameter:
    """Make a parameter with these units and its prior's middle as base, unless it has others."""
    found = Parameter(name, prior.units or units, prior.low, prior.high, 0, prior.prior)
    middle = float(found.from_unit(np.array(0.5)))
    return replace(found, base=middle if prior.base is None else prior.base)


# What a signal is like. It decides how networks read it, and how two of them are compared.
SignalKind = Literal["trace", "spiking", "ongoing", "evoked"]


@dataclass(frozen=True)
class Signal:
    """Something that a model samples in time: (channels, samples) in each row.

    Args:
        name: Its key in a batch and in a dataset.
        units: Those of its values, such as "mV".
        channels: A name for each channel.
        samples: How many each channel has.
        dt_ms: The time between samples.
        t0_ms: The time of the first sample.
        scale: A value is the stored number times this.
        limit: A row that goes beyond this, either way, has diverged.
        tolerance: The RMS difference between two runs of a row that still counts as none.
        kind: "trace" if the same parameters give the same course, but for noise; "spiking" for
            such a trace of a membrane potential in mV; "ongoing" for activity whose statistics
            matter and whose clock does not; "evoked" for noisy responses to `onsets_ms`.
        onsets_ms: The times of the stimuli of an evoked signal.
        dtype: How a dataset stores it: "<i4", rounded to multiples of `scale`, or "<f4".
        compression: HDF5's filter for it. "szip" predicts each sample from the one before.

    Your own model leaves out `scale`, `tolerance`, `dtype` and `compression`: its signals are
    stored as float32.

    Examples:
        >>> rate = factory.Signal("rate", "Hz", ("E", "I"), samples=3, dt_ms=0.5)
        >>> rate.time_ms.tolist()
        [0.0, 0.5, 1.0]
    """

    name: str
    units: str
    channels: tuple[str, ...]
    samples: int
    dt_ms: float
    t0_ms: float = 0.0
    scale: float = 1.0
    limit: float = FLOAT_LIMIT
    tolerance: float = 0.0
    kind: SignalKind = "trace"
    onsets_ms: tuple[float, ...] = ()
    dtype: str = "<i4"
    compression: Literal["gzip", "szip"] = "gzip"

    @property
    def is_quantised(self) -> bool:
        """Whether a dataset rounds it to multiples of `scale`."""
        return self.dtype == "<i4"

    @property
    def resolution(self) -> float:
        """The smallest difference that means anything, in the signal's units."""
        return self.scale if self.is_quantised else self.tolerance / 10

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
        """The time of each sample."""
        return self.t0_ms + self.dt_ms * np.arange(self.samples)


@dataclass(frozen=True)
class Array:
    """Numbers that each row keeps exactly, and that are not sampled in time."""

    name: str
    units: str
    dtype: str  # "<i4" or "<f4"
    shape: tuple[int, ...]


def train_arrays(trains: int, most_spikes: int, dt_ms: float) -> tuple[Array, Array]:
    """Return the arrays for ragged spike trains: their counts; and their steps, then zeros."""
    return (
        Array("spike_counts", "1", "<i4", (trains,)),
        Array("spike_steps", f"{dt_ms:g} ms", "<i4", (most_spikes,)),
    )


@dataclass(frozen=True)
class Design:
    """What each row of a model's dataset holds, and what it is made from.

    Args:
        parameters: A `Parameter` for each column of a row's values.
        signals: A `Signal` for each array that is sampled in time.
        summaries: Other results to keep, by name, with how many numbers each has in a row.
        notes: Sentences that a user of the data should read. They go into a release's card.

    The other fields serve the built-in models.

    Examples:
        >>> gain = factory.Parameter("gain", "Hz", 0, 2, 1, "uniform")
        >>> rate = factory.Signal("rate", "Hz", ("E",), samples=100, dt_ms=1)
        >>> factory.Design((gain,), (rate,), summaries={"peak": 1}).signals[0].samples
        100
    """

    parameters: tuple[Parameter, ...]
    signals: tuple[Signal, ...]
    summaries: dict[str, int] = field(default_factory=dict)
    # Row i is made with variants[i % len(variants)], and says so in the column `variant_column`.
    variant_column: str = "variant"
    variants: tuple[str, ...] = ("",)
    # For each variant, the parameters that it lacks. They stay at their base value.
    absent: tuple[tuple[int, ...], ...] = ((),)
    hashes: dict[str, str] = field(default_factory=dict)  # SHA-256 of each input
    notes: tuple[str, ...] = ()
    arrays: tuple[Array, ...] = ()
    # Summaries of one number that networks learn beside the parameters, each with its range.
    outcomes: tuple[Parameter, ...] = ()
    unreported: tuple[str, ...] = ()  # parameters that are varied, and that networks do not learn
    # For each variant and parameter, the part of the prior that it draws from. Empty for the whole.
    own_ranges: tuple[tuple[tuple[float, float], ...], ...] = ()


def priors_of(design: Design, variant: int) -> tuple[Parameter, ...]:
    if not design.own_ranges:
        return design.parameters
    pairs = zip(design.parameters, design.own_ranges[variant], strict=True)
    return tuple(replace(prior, low=low, high=high) for prior, (low, high) in pairs)


def own_fractions(design: Design) -> np.ndarray:
    """Return (variants, parameters, 2): the ends of each own range, as fractions of the prior."""
    if not design.own_ranges:
        return np.tile([0.0, 1.0], (len(design.variants), len(design.parameters), 1))
    ends = np.array(design.own_ranges)
    return np.stack([p.to_unit(ends[:, i]) for i, p in enumerate(design.parameters)], axis=1)


@dataclass(frozen=True)
class Constant:
    """An array that is the same for every row, such as the stimulus."""

    values: np.ndarray
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Rows:
    """What a model is asked to simulate. It has a length, and is sliced like an array.

    Args:
        index: (rows): each one's place in the dataset.
        values: (rows, parameters), in physical units and in the order of the design.
        seeds: (rows): whole numbers below 2**64, for all the randomness within each row.

    Examples:
        >>> rows = factory.Rows(np.arange(2), np.array([[0.5], [1.5]]), np.array([7, 8]))
        >>> len(rows), rows[1:].values.tolist()
        (2, [[1.5]])
    """

    index: np.ndarray
    values: np.ndarray
    seeds: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Rows":
        """Make rows of the first variant and one seed, which differ by their `values` alone."""
        zeros = np.zeros(len(values), int)
        return cls(zeros, values, zeros)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: slice | np.ndarray | list[int]) -> "Rows":
        return Rows(self.index[chosen], self.values[chosen], self.seeds[chosen])


@dataclass
class Batch:
    """Simulated rows. A failed row's signals, summaries and arrays are zero.

    Attributes:
        signals: By name, float32 (rows, channels, samples) in the signal's units.
        summaries: By name, (rows, numbers).
        status: (rows): each one's `Status`.
        reasons: Why each row was rejected or failed. It is empty for an accepted row.

    Examples:
        >>> rate = factory.Signal("rate", "Hz", ("E",), samples=100, dt_ms=1)
        >>> batch = factory.Batch.empty(factory.Design((), (rate,)), rows=2)
        >>> batch.flag(1, factory.Status.REJECTED, "silent")
        >>> batch.signals["rate"].shape, batch.reasons
        ((2, 1, 100), ['', 'silent'])
    """

    signals: dict[str, np.ndarray]
    summaries: dict[str, np.ndarray]
    status: np.ndarray
    reasons: list[str]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def empty(cls, design: Design, rows: int) -> "Batch":
        """Make `rows` accepted rows of zeros in this `design`, for a model to fill."""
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
        """Store trains in the arrays of `train_arrays`. The row fails if those are too short."""
        if len(trains.steps) > (most := self.arrays["spike_steps"].shape[1]):
            self.flag(
                row, Status.FAILED, f"runaway firing: over the {most:,} spikes that a row holds"
            )
            return
        self.arrays["spike_counts"][row] = trains.counts
        self.arrays["spike_steps"][row, : len(trains.steps)] = trains.steps

    def flag(self, row: int, status: Status, reason: str) -> None:
        """Mark a row, by its place in this batch, as rejected or failed."""
        self.status[row], self.reasons[row] = status, reason


class Model(ABC):
    """A simulator that declares its own design, and may reject rows or keep summaries.

    Define one subclass in the file that a recipe names as its `model`. Each process that runs it
    makes one, with the recipe's priors as a tuple of `Parameter`s. It must set `design` and define
    `simulate`. A row's result must depend only on its index, values and seed: never on the rows
    beside it.

    Attributes:
        design: What each row holds.
        batch_rows: How many rows `simulate` is best given at a time.

    Examples:
        >>> class Decay(factory.Model):
        ...     def __init__(self, priors):
        ...         self.rate = factory.Signal("rate", "Hz", ("E",), samples=50, dt_ms=1)
        ...         self.design = factory.Design(priors, (self.rate,))
        ...
        ...     def simulate(self, rows):
        ...         batch = factory.Batch.empty(self.design, len(rows))
        ...         batch.signals["rate"][:, 0] = np.exp(-self.rate.time_ms / rows.values[:, :1])
        ...         return batch
        >>> model = Decay((factory.Parameter("tau", "ms", 5, 20, 10, "uniform"),))
        >>> batch = model.simulate(factory.Rows.of(np.array([[10.0]])))
        >>> round(float(batch.signals["rate"][0, 0, 10]), 3)
        0.368
    """

    design: Design
    constants: dict[str, Constant]
    engine: str  # its name, for a dataset to record; "python" for a user's own
    runs_in_process = False  # so that this process's CPU clock counts its work
    batch_rows = 1
    memory_bytes = 0.0  # that a worker needs, where that limits how many can run

    @abstractmethod
    def simulate(self, rows: Rows) -> Batch:
        """Return one result for each of the `rows`, in their order."""

    def files_read(self) -> dict[str, str]:
        """Return the hashes of the files that a user's code has been seen to read so far."""
        return hashes_as_read(self.design.hashes)

    def close(self) -> None:  # noqa: B027
        """End its processes. It can then be sent to a worker, where it opens what it needs."""
