"""A translated cell or circuit: all that a fast engine needs, with nothing of NEURON's."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from factory.cells.spec import CellParameter
from factory.cells.synapses import Synapses

NOWHERE = -1  # in place of an index
BARE, KEPT = -1, -2  # in place of a sort: a node that may join any lump, and one that joins none


@dataclass(frozen=True)
class Cables:
    """The axial resistances. A link between two nodes may run through several sections."""

    resistivity_ohm_cm: np.ndarray  # (sections)
    varied: list[tuple[int, CellParameter, np.ndarray]]  # a column, its rule, its sections
    piece_node: np.ndarray  # (pieces): the node whose link to its parent holds it, or NOWHERE
    piece_section: np.ndarray
    piece_mohm: np.ndarray

    def pieces_mohm(self, values: np.ndarray) -> np.ndarray:
        """Return (rows, pieces), or (1, pieces) if no parameter changes a resistivity."""
        resistivity = np.tile(self.resistivity_ohm_cm, (len(values) if self.varied else 1, 1))
        with np.errstate(all="ignore"):
            for column, rule, sections in self.varied:
                resistivity[:, sections] = rule.applied(
                    resistivity[:, sections], values[:, [column]]
                )
            return self.piece_mohm * (resistivity / self.resistivity_ohm_cm)[:, self.piece_section]

    def conductance_us(self, pieces_mohm: np.ndarray, nodes: int) -> np.ndarray:
        """Return (rows, nodes): the conductance of each node's link to its parent."""
        resistance_mohm, used = np.zeros((len(pieces_mohm), nodes)), self.piece_node != NOWHERE
        with np.errstate(all="ignore"):  # a row with no resistance diverges, and is told so
            np.add.at(resistance_mohm.T, self.piece_node[used], pieces_mohm[:, used].T)
            return 1 / resistance_mohm


@dataclass(frozen=True)
class RowInput:
    """Some members' input, or the nodes' first voltage, which NEURON works out for each row."""

    name: str  # as a `Gauge` has it
    members: np.ndarray
    places: np.ndarray  # of their values in the gauge's array
    slot: int | None  # None for the voltage


class OwnEventsAre(Enum):
    """What the events that a model itself sends depend on. Only NEURON can tell them."""

    ABSENT = auto()
    FIXED = auto()
    OF_THE_SEED = auto()  # from NetStims, which start afresh with each seed
    OF_THE_ROW = auto()  # they, or the weights, may depend on the parameters too


@dataclass(frozen=True)
class Wiring:
    """The connections along which events reach the members."""

    # (connections, 3): a member, which of its receivers, and a watched node or NOWHERE
    ends: np.ndarray
    triggers: np.ndarray  # (connections, 2): the watched node's threshold in mV, and a delay in ms
    of_netcon: np.ndarray  # (NEURON's NetCons): each one's connection, or NOWHERE
    of_process: list[list[int]]  # for each point process, those that its own events may belong to
    width: int  # the most numbers that a connection keeps
    netcon_weights: np.ndarray  # (NetCons, numbers), as the model built them
    varied: list[tuple[int, CellParameter, np.ndarray]]  # a column, its rule, its connections
    groups: list[tuple[Synapses, np.ndarray]]  # the recipe's, with each synapse's connection
    own_events: OwnEventsAre


@dataclass(frozen=True)
class Membranes:
    """What it takes to lump nodes together."""

    area_um2: np.ndarray  # (nodes)
    area_slot: np.ndarray  # (kinds): which of a member's inputs is its area, or NOWHERE
    sort: np.ndarray  # (nodes): equal where the same mechanisms and parameters act
    have_pointers: bool  # to other nodes' voltages


@dataclass(frozen=True)
class Lumping:
    """A smaller cell, each of whose nodes stands for a group of the whole cell's."""

    group: np.ndarray  # (nodes of the whole cell): the lump that each is in
    parent: np.ndarray  # (lumps)
    coupling: np.ndarray  # (lumps): a factor on the conductances that cross to the parent


@dataclass(frozen=True)
class Program:
    """A translated cell. Its members are the nodes' membranes, and then point processes."""

    source: str  # C++
    parent: np.ndarray  # (nodes)
    node: np.ndarray  # (members)
    kind: np.ndarray  # (members): which of the source's membranes
    inputs: np.ndarray  # (members, values)
    cables: Cables
    electrodes: list[int]  # a node for each stimulus; -1 where a mechanism reads it
    probes: list[int]
    v_init_mv: float
    capacitance_nf: float  # of the whole cell, as built
    weights: np.ndarray  # (contacts, nodes): mV outside for each nA through the membrane
    row_inputs: list[RowInput]  # none, unless the model has an init() of its own or changes shape
    changes_shape: bool  # the axial resistances then come from NEURON too
    clock_ms: float | None  # where init() leaves the clock, if the kernel depends on that
    wiring: Wiring | None
    random_mechanisms: list[str]
    membranes: Membranes
    lumping: Lumping | None = None


@dataclass(frozen=True)
class TemplateTree:
    parent: np.ndarray  # (nodes)
    kind: np.ndarray
    inputs: np.ndarray
    axial_us: np.ndarray
    segment: np.ndarray  # (nodes): its own, or for a bare node a neighbour's
    node: np.ndarray  # (segments): several share one in a lumped cell
    membranes: Membranes
    is_random: bool


@dataclass(frozen=True)
class CircuitProgram:
    """One kernel that serves all the templates of a circuit."""

    source: str  # C++
    trees: list[TemplateTree]
