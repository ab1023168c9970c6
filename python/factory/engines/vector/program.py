"""All that the vector engine needs to run a cell or a network. It holds nothing of NEURON's."""

from dataclasses import dataclass

import numpy as np

from factory.cells.spec import CellParameter


@dataclass(frozen=True)
class Cables:
    """The axial resistances. A link between two nodes may run through several sections."""

    resistivity_ohm_cm: np.ndarray  # (sections)
    varied: list[tuple[int, CellParameter, np.ndarray]]  # a column, its rule, its sections
    piece_node: np.ndarray  # (pieces): the node whose link to its parent holds the piece
    piece_section: np.ndarray
    piece_mohm: np.ndarray

    def conductance_us(self, values: np.ndarray, nodes: int) -> np.ndarray:
        """(rows, nodes), or (1, nodes) where no parameter changes a resistivity."""
        rows = len(values) if self.varied else 1
        resistivity = np.tile(self.resistivity_ohm_cm, (rows, 1))
        resistance_mohm = np.zeros((rows, nodes))
        with np.errstate(all="ignore"):  # a row with no resistance diverges, and is told so
            for column, rule, sections in self.varied:
                resistivity[:, sections] = rule.applied(
                    resistivity[:, sections], values[:, [column]]
                )
            pieces_mohm = (
                self.piece_mohm * (resistivity / self.resistivity_ohm_cm)[:, self.piece_section]
            )
            np.add.at(resistance_mohm.T, self.piece_node, pieces_mohm.T)
            return 1 / resistance_mohm


@dataclass(frozen=True)
class Started:
    """A cell after its model's own init()."""

    values: dict[str, np.ndarray]  # by name: one for each segment
    varying: set[str]  # those that differ from row to row


@dataclass(frozen=True)
class RowInput:
    """Some nodes' input, or their first voltage, which NEURON works out for each row."""

    name: str
    nodes: np.ndarray
    segments: np.ndarray
    slot: int | None  # None for the voltage


@dataclass(frozen=True)
class Program:
    source: str  # C++
    parent: np.ndarray  # (nodes)
    kind: np.ndarray  # (nodes): which of the source's membranes
    inputs: np.ndarray  # (nodes, values)
    cables: Cables
    electrodes: list[int]  # a node for each stimulus; -1 where a mechanism reads it
    probes: list[int]
    v_init_mv: float
    capacitance_nf: float  # of the whole cell, as built
    weights: np.ndarray  # (contacts, nodes): mV outside for each nA through the membrane
    row_inputs: list[RowInput]  # none, unless the model has an init() of its own


@dataclass(frozen=True)
class TemplateTree:
    parent: np.ndarray  # (nodes)
    kind: np.ndarray
    inputs: np.ndarray
    axial_us: np.ndarray
    segment: np.ndarray  # (nodes): its own, or for a bare node a neighbour's
    node: np.ndarray  # (segments)


@dataclass(frozen=True)
class NetworkProgram:
    """One kernel serves all the templates of a network."""

    source: str  # C++
    trees: list[TemplateTree]
