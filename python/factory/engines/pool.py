"""The engines that one thread keeps open for a model's cells."""

from functools import partial
from typing import TYPE_CHECKING, cast

from factory.engines.interface import CellEngine, PreparedCell
from factory.engines.neuron.engine import NeuronEngine

if TYPE_CHECKING:
    from factory.engines.neuron.host import NeuronHost

_ROWS_FOR_A_REBUILD = 4  # so many rows pay for building a cell in another process again


class EnginePool:
    """Engines that are opened when first needed. A cell's number is its place in `cells`."""

    def __init__(self, cells: list[PreparedCell]) -> None:
        self._cells = cells
        self._open: dict[tuple[type[CellEngine], int], CellEngine] = {}

    def engine(self, kind: type[CellEngine], number: int) -> CellEngine:
        if (kind, number) not in self._open:
            self.keep(number, kind.open(self._cells[number], partial(self.neuron, number)))
        return self._open[kind, number]

    def neuron(self, number: int) -> "NeuronHost":
        """Return the proxy of the NEURON process that holds a cell."""
        return cast(NeuronEngine, self.engine(NeuronEngine, number)).host

    def keep(self, number: int, engine: CellEngine) -> None:
        """Take over an open engine, and close another of its kind if there are too many."""
        others = [key for key in self._open if key[0] is type(engine)]
        if len(others) >= engine.most_open:
            self._open.pop(others[-1]).close()  # cells come in turn, so the newest is due last
        self._open[type(engine), number] = engine

    def rows_per_cell(self, kind: type[CellEngine]) -> int:
        """Return how many rows of each cell are best run at a time."""
        if kind.runs_in_process:
            return self.engine(kind, 0).lanes
        return 1 if len(self._cells) <= kind.most_open else _ROWS_FOR_A_REBUILD

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()
