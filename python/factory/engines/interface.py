"""What every engine of single cells is given, what it can do, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from factory.cells.sources import CellSource
from factory.cells.spec import CellParameter
from factory.cells.synapses import Synapses
from factory.engines.program import Program
from factory.support.errors import FactoryError, listing


@dataclass(frozen=True)
class Contacts:
    """Extracellular electrodes, placed from the soma's centre."""

    points_um: np.ndarray  # (contacts, points, 3)
    conductivity_s_per_m: float


@dataclass(frozen=True)
class Experiment:
    """What stays the same from run to run: where a cell is stimulated, recorded and varied."""

    parameters: dict[str, CellParameter]  # in the order of the columns
    dt_ms: float
    electrodes: list[str]  # the sites that can take a current
    sites: list[str]
    time_limit_s: float | None = None
    contacts: Contacts | None = None
    settling_steps: int = 0  # at each injection's holding command, before time 0
    voltage_clamp: bool = False  # then the first channel is its current, and trials have a pipette
    synapses: dict[str, Synapses] = field(default_factory=dict)

    @property
    def channels(self) -> int:
        contacts = len(self.contacts.points_um) if self.contacts else 0
        return int(self.voltage_clamp) + len(self.sites) + contacts


@dataclass(frozen=True)
class Injection:
    """One command, which is a run of its own, and the times at which the response is kept."""

    command: np.ndarray  # (steps): nA, or under voltage clamp mV
    holding: float  # the command while the cell settles
    samples: int
    steps_per_sample: float = 1.0  # a sample between two steps is interpolated
    electrode: int = 0  # its place in `Experiment.electrodes`
    # An engine that can nudge pulls the first site towards these voltages, where not NaN.
    target_mv: np.ndarray | None = None  # (steps)

    def with_settling(self, steps: int) -> np.ndarray:
        """Return the command, preceded by this many steps of settling."""
        return np.append(np.full(steps, self.holding), self.command)


@dataclass(frozen=True)
class Pipette:
    """What the first channel is seen through. Each array has a value for each row."""

    bridge_mohm: np.ndarray  # the series resistance that the bridge leaves, of either sign
    tau_ms: np.ndarray  # of a first-order low-pass filter
    series_mohm: np.ndarray | None = None  # of a voltage clamp, which has no bridge error

    def following(self, dt_ms: float) -> np.ndarray:
        """Return the fraction of its lag that the reading makes up in one step."""
        with np.errstate(divide="ignore"):
            return -np.expm1(-dt_ms / self.tau_ms)


@dataclass(frozen=True)
class Trials:
    """Every row under every injection; or, if they are `paired`, row i under injection i alone."""

    values: np.ndarray  # (rows, parameters)
    seeds: np.ndarray
    injections: Sequence[Injection]
    paired: bool = False
    pipette: Pipette | None = None
    nudge_tau_ms: float = 1.0

    def rows_of(self, injection: int) -> range:
        return range(injection, injection + 1) if self.paired else range(len(self.values))


@dataclass(frozen=True)
class OwnEvents:
    """What a model's own sources will send, on NEURON's clock."""

    weights: np.ndarray  # (NetCons, numbers)
    arrivals: np.ndarray  # (events, 3): the time in ms, the NetCon's place, and 0
    to_self: np.ndarray  # (events, 3): the time in ms, the point process's place, and the flag


@dataclass(frozen=True)
class RowStart:
    """What NEURON works out for one row of a translated cell."""

    values: dict[str, np.ndarray]  # after the model's own init(), as a `Gauge` reads them
    resistances_mohm: np.ndarray | None  # of the cell's links, if parameters change its shape
    clock_ms: float
    events: OwnEvents | None


@dataclass
class Traces:
    # For each injection, (its rows, channels, samples). The channels are a voltage clamp's current
    # into the cell in nA, if there is one, and then the sites and the contacts in mV.
    values: list[np.ndarray]
    failures: dict[int, str] = field(default_factory=dict)  # by row


@dataclass(frozen=True)
class PreparedCell:
    """A cell after NEURON has built it once: all that a model or an engine needs to know of it."""

    source: CellSource
    experiment: Experiment
    rules: dict[str, CellParameter]  # the recipe's, and those of `[conductances]`
    neutral: dict[str, float]  # for each rule, the value that leaves the cell as it was built
    densities: list[str]  # all that the cell has, if the recipe varies them
    hashes: dict[str, str]  # beside those of its files
    notes: list[str]
    program: Program | None = None  # its translation, for an engine that runs programs
    obstacle: str = ""  # to the engine that was asked for

    def with_program(self, **changes: Any) -> Self:
        """Return the cell with these fields of its program changed."""
        assert self.program
        return replace(self, program=replace(self.program, **changes))


class RowStarter(Protocol):
    """What a NEURON process works out for a program's rows. A text says why a row has failed."""

    def start_rows(
        self, rows: list[list[float]], seeds: list[int], names: list[str], events_ms: float | None
    ) -> Sequence[RowStart | str]:
        """Return these variables after each row's init(), and its own events for so long."""

    def play_netstims(self, seeds: list[int], events_ms: float) -> Sequence[RowStart | str]:
        """Return the events that the model's NetStims send under each seed."""


class CellEngine(Protocol):
    """One cell, open on an engine, for one thread. The class says what the engine can do.

    A row's result depends on neither the rows beside it nor earlier runs. A model keeps the class
    and not its name, so the choice travels to workers that have not registered it.
    """

    name: ClassVar[str]  # which users ask for, and datasets store
    needs_audit: ClassVar[bool] = True  # against the reference engine
    can_nudge: ClassVar[bool] = False  # whether it obeys `Injection.target_mv`
    runs_in_process: ClassVar[bool] = True  # so that it opens quickly, and our CPU clock counts it
    runs_programs: ClassVar[bool] = False  # so that cells are translated for it, and can be reduced
    most_open: ClassVar[int] = 32  # cells in one thread; a kernel takes about 5 MB
    lanes: int = 1  # how many rows it runs for the cost of one

    @staticmethod
    def compile(program: Program) -> None:
        """Do the slow part of `open` ahead, for all workers. It may raise Unsupported."""
        return

    @classmethod
    def open(cls, cell: PreparedCell, neuron: Callable[[], RowStarter]) -> Self:
        """Return the cell, ready to run. Calling `neuron` starts a process, if none is open."""

    def run(self, trials: Trials) -> Traces:
        """Return the responses. A row that diverges may hold NaN, and spoils no other."""

    def close(self) -> None:
        """Release its processes and memory."""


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


class Overwritten(FactoryError):
    """The model's init() has the last word on some parameters."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(names)
        self.names = names

    def __str__(self) -> str:
        return (
            f"the model's init() ends by setting what {listing(self.names)} varies, so that would "
            "have no effect. Leave it out. To start with finitialize(v_init) alone, set "
            'cell.init = "plain".'
        )


class Unsupported(FactoryError):
    """An engine cannot run this model. The message names the construct in the way."""
