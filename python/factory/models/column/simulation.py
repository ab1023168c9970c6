"""Runs of a column, on either engine, in one process or over MPI."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from factory.engines.circuit.building import build_circuit
from factory.engines.circuit.interface import DELAY_STEPS, CircuitSize, Firing
from factory.engines.neuron.process import Proxy
from factory.models.column import electrodes
from factory.models.column.anatomy import LAYER_OF_CLASS
from factory.models.column.column import BuiltColumn
from factory.models.column.inputs import OUTSIDE_TRAINS, count_steps, envelope, outside_firing
from factory.models.column.recipe import MAX_RATE_HZ
from factory.models.column.synchrony import Synchrony
from factory.parallel.child import Child
from factory.support.errors import FactoryError
from factory.support.progress import progress


@dataclass(frozen=True)
class Activity:
    potentials_mv: dict[str, np.ndarray]  # (channels, steps + 1)
    firing: Firing
    synchrony: np.ndarray  # during the stimuli: of each layer's somata, then each slice's segments


def check_values(values: np.ndarray) -> None:
    if not 0 <= values[0] <= MAX_RATE_HZ or np.abs(values[1:]).max() > 1:
        raise FactoryError(
            f"thalamic_rate must be from 0 to {MAX_RATE_HZ} Hz, and each drive from -1 to 1."
        )


class RankCells:
    def __init__(self, column: BuiltColumn, comm: Any = None, threads: int = 1) -> None:
        self._column, self._comm = column, comm
        self._groups = column.share(comm.rank, comm.size) if comm else column.share(0, 1)
        sources, classes = len(column.census) + OUTSIDE_TRAINS, int(np.prod(electrodes.CLASS_SHAPE))
        size = CircuitSize(sources, classes, column.recipe.record.probes, comm)
        makers: list = [partial(column.group, cells) for cells in self._groups]
        self._engine = build_circuit(column.templates, size, makers, threads)

    def begin(self, values: np.ndarray, seed: int) -> None:
        self._run = self._steps(values, seed)

    def proceed(self) -> int | Activity:
        """Go on by one synaptic delay. Return its steps, or at the end the result."""
        return next(self._run)

    def _steps(self, values: np.ndarray, seed: int) -> Iterator[int | Activity]:
        column, engine, comm = self._column, self._engine, self._comm
        recipe, steps = column.recipe, count_steps(column.recipe)
        outside = outside_firing(recipe, values[0], len(column.census), seed)
        engine.start(outside, *column.opsins(values[1:]), seed)
        names, stimulated = electrodes.channel_names(recipe.record), envelope(recipe) > 0
        sizes = [len(channels) for channels in names.values()]
        potentials_mv, synchrony = np.zeros((sum(sizes), steps + 1)), self._synchrony()
        for first in range(0, steps, DELAY_STEPS):
            stop = min(first + DELAY_STEPS, steps)
            potentials_mv[:, first + 1 : stop + 1] = electrodes.split(engine.advance(stop - first))
            if stimulated[stop - 1]:
                synchrony.add(engine.voltages())
            yield stop - first
        parts = np.split(self._over_ranks(potentials_mv), np.cumsum(sizes)[:-1])
        firing = Firing.joined(comm.allgather(engine.firing()) if comm else [engine.firing()])
        yield Activity(
            dict(zip(names, parts, strict=True)),
            # NEURON would notice a spike in the last step only in the next.
            firing.during(0, steps),
            synchrony.result(self._over_ranks),
        )

    def _synchrony(self) -> Synchrony:
        census, groups = self._column.census, []
        for cells in self._groups:
            blueprint = self._column.blueprint(cells.start)
            slices = electrodes.slices(electrodes.depths_um(census, cells, blueprint))
            groups.append((blueprint.soma, LAYER_OF_CLASS[census.kind[cells]], slices))
        return Synchrony(groups)

    def _over_ranks(self, values: np.ndarray) -> np.ndarray:
        if self._comm:
            self._comm.Allreduce(values.copy(), values)
        return values


class Simulation:
    """A column that is built once, for any number of runs. Every rank makes the same calls."""

    def __init__(self, column: BuiltColumn, comm: Any = None, threads: int = 1) -> None:
        self._steps, self._child = count_steps(column.recipe), None
        if column.engine.runs_in_process or comm:
            self.cells = RankCells(column, comm, threads)
        else:  # NEURON cannot forget a circuit
            self._child = Child("NEURON, with the column,", RankCells, column)
            self.cells = cast(RankCells, Proxy(self._child))

    def run(self, values: np.ndarray, seed: int, title: str = "") -> Activity:
        """Run at a thalamic rate and each layer's drive. A title shows the progress."""
        check_values(values)
        self.cells.begin(values, seed)
        with progress(title, self._steps, bool(title)) as advance:
            while not isinstance(result := self.cells.proceed(), Activity):
                advance(result)
        return result

    def close(self) -> None:
        del self.cells
        if self._child:
            self._child.close()
