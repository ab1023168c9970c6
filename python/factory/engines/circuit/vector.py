"""A circuit on the vector engine. `cpp/cable/group.hpp` takes the steps."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from factory import _core
from factory.engines.circuit.interface import (
    DELAY_STEPS,
    DT_MS,
    THRESHOLD_MV,
    V_INIT_MV,
    CircuitSize,
    Firing,
    Group,
)
from factory.engines.circuit.lumps import on_compartments
from factory.engines.circuit.templates import Templates
from factory.engines.vector.compiling import compile_kernel
from factory.support.randomness import stream


class _Loaded(NamedTuple):
    cells: range
    kernel: _core.CellGroup
    compartment: np.ndarray  # of each segment


class VectorCircuit:
    def __init__(
        self,
        templates: Templates,
        size: CircuitSize,
        makers: list[Callable[[], Group]],
        threads: int,
    ) -> None:
        """Each group is made when its turn comes, so that only the kernel's copy is kept."""
        assert templates.program
        path, trees = str(compile_kernel(templates.program.source)), templates.program.trees

        def load(make: Callable[[], Group]) -> _Loaded:
            group = make()
            tree, blueprint = trees[group.template], templates.blueprints[group.template]
            group, own = on_compartments(group, tree, blueprint.segments.area_um2)
            kernel = _core.CellGroup(
                path, tree.parent, tree.kind, tree.inputs, tree.axial_us,
                own.of_segment[tree.segment], own.node, own.of_segment[blueprint.soma],
                tree.is_random, group.receptors, DT_MS, V_INIT_MV, THRESHOLD_MV, size.sources,
                group.source, group.site, group.weight_us, group.weights, size.classes,
                group.owner,
            )  # fmt: skip
            return _Loaded(group.cells, kernel, own.of_segment)

        self._size = size
        self._map: Callable = ThreadPoolExecutor(threads).map if threads > 1 else map
        self._groups = list(self._map(load, makers))

    def start(
        self, outside: Firing, steady_us: np.ndarray, steady_mv: np.ndarray, seed: int
    ) -> None:
        self._outside, self._step = outside, 0
        self._own: list[Firing] = []
        self._recent: list[Firing] = []  # of all ranks
        # A cell's seed is the same on whichever rank and in whichever lane it runs.
        seeds = stream(seed).randint(2**63, size=len(steady_us), dtype=np.uint64)
        for cells, kernel, _ in self._groups:
            kernel.start(steady_us[cells], steady_mv[cells], seeds[cells])

    def advance(self, steps: int) -> np.ndarray:
        size, sent = self._size, self._step - DELAY_STEPS
        due = Firing.joined([f.during(sent, sent + steps) for f in (self._outside, *self._recent)])
        arrival = due.step - sent
        results = self._map(
            lambda group: group.kernel.advance(arrival, due.source, steps), self._groups
        )
        sums_mv, parts = np.zeros((size.classes + size.probes, steps)), []
        self._somata_mv = []
        for (cells, _, _), (own_mv, fired, soma_mv) in zip(self._groups, results, strict=True):
            self._somata_mv.append(soma_mv)
            sums_mv += own_mv
            if fired.any():
                step, cell = np.array(np.nonzero(fired), np.int32)
                parts.append(Firing(cells.start + cell, self._step + 1 + step))
        self._own.append(new := Firing.joined(parts))
        self._step += steps
        everyone = size.comm.allgather(new) if size.comm else [new]
        waiting = [f.during(self._step - DELAY_STEPS, self._step + 1) for f in self._recent]
        self._recent = [Firing.joined(waiting + everyone)]
        return sums_mv

    def somata(self) -> np.ndarray:
        return np.hstack(self._somata_mv).T

    def voltages(self) -> list[np.ndarray]:
        return [group.kernel.voltages()[:, group.compartment] for group in self._groups]

    def firing(self) -> Firing:
        return Firing.joined(self._own)
