"""A circuit in NEURON, whose ParallelContext carries the spikes. A process holds one, for good."""

from collections.abc import Callable
from typing import Any

import numpy as np
from neuron import h

from factory.cells.mechanisms import compile_mechanisms
from factory.engines.circuit.interface import (
    CELSIUS,
    DELAY_STEPS,
    DT_MS,
    THRESHOLD_MV,
    V_INIT_MV,
    CircuitSize,
    Firing,
    Group,
)
from factory.engines.circuit.templates import Templates
from factory.engines.neuron.cell import load_mechanisms
from factory.engines.neuron.cell.copies import Generators, build_copy
from factory.engines.neuron.cell.pointers import MembraneCurrents, Pointers
from factory.signals import SegmentSum
from factory.support.errors import FactoryError

# In hoc, because a Python object for each of millions of synapses would double time and memory.
_CONNECT = """proc factory_connect() { local i  localobj link
    for i = 0, $o4.size() - 1 {
        link = $o1.gid_connect($o4.x[i], $o3.o($o5.x[i]))
        link.weight = $o6.x[i]
        link.delay = $7
        $o2.append(link)
    }
}"""


class NeuronCircuit:
    def __init__(
        self, templates: Templates, size: CircuitSize, makers: list[Callable[[], Group]]
    ) -> None:
        if size.comm:
            h.nrnmpi_init()
        self._context, self._size = h.ParallelContext(), size
        if size.comm and self._context.nhost() != size.comm.size:
            raise FactoryError(
                "NEURON cannot use this MPI library. Set MPI_LIB_NRN_PATH to the libmpi.so that "
                "mpi4py uses, or use the vector engine."
            )
        load_mechanisms(compile_mechanisms(templates.mod_files))
        h(_CONNECT)
        h.dt, h.celsius = DT_MS, CELSIUS
        groups = [make() for make in makers]
        self._sections: list[Any] = []
        self._opsins: dict[int, Any] = {}
        self._generators: list[Generators] = []
        self._links, self._receptors = h.List(), h.List()
        self._shapes = [group.owner.shape for group in groups]
        segments = [self._build(templates, group) for group in groups]
        for group, own in zip(groups, segments, strict=True):  # once every local source is known
            self._connect(group, own)
        self._times_ms, self._cells, self._outside = h.Vector(), h.Vector(), h.PatternStim()
        self._context.spike_record(-1, self._times_ms, self._cells)
        self._context.set_maxstep(DELAY_STEPS * DT_MS)
        if groups:
            self._currents = MembraneCurrents(self._sections)
            self._voltages = Pointers([segment._ref_v for own in segments for segment in own])
            self._somata = Pointers([opsin.get_segment()._ref_v for opsin in self._opsins.values()])
            weights = np.hstack([group.weights.reshape(1 + size.probes, -1) for group in groups])
            owners = np.concatenate([group.owner.ravel() for group in groups])
            self._sum = SegmentSum(weights, {"class": owners}, threads=1)

    def start(
        self, outside: Firing, steady_us: np.ndarray, steady_mv: np.ndarray, seed: int
    ) -> None:
        self._pattern = h.Vector(outside.step * DT_MS), h.Vector(outside.source.astype(float))
        self._outside.play(*self._pattern)
        self._times_ms.resize(0), self._cells.resize(0)
        for generators in self._generators:
            generators.restart(seed)
        h.finitialize(V_INIT_MV)
        for cell, opsin in self._opsins.items():
            opsin.g, opsin.e = steady_us[cell], steady_mv[cell]
        self._step = 0

    def advance(self, steps: int) -> np.ndarray:
        size, currents_na = self._size, []
        self._somata_mv = []
        for self._step in range(self._step + 1, self._step + steps + 1):  # noqa: B020
            self._context.psolve(self._step * DT_MS)
            if self._shapes:
                currents_na.append(self._currents.read().copy())
                self._somata_mv.append(self._somata.read().copy())
        sums_mv = np.zeros((size.classes + size.probes, steps))
        if self._shapes:
            sums = self._sum(np.transpose(currents_na))
            sums_mv[self._sum.labels["class"]] = sums["class"][:, 0]
            sums_mv[size.classes :] = sums["total"][1:]
        return sums_mv

    def somata(self) -> np.ndarray:
        return np.transpose(self._somata_mv)

    def voltages(self) -> list[np.ndarray]:
        if not self._shapes:
            return []
        parts = np.split(self._voltages.read(), np.cumsum(np.prod(self._shapes, axis=1))[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def firing(self) -> Firing:
        steps = np.rint(np.array(self._times_ms) / DT_MS).astype(np.int32)
        return Firing.joined([Firing(np.array(self._cells).astype(np.int32), steps)])

    def _build(self, templates: Templates, group: Group) -> list[Any]:
        """Build a group's cells, and return their segments."""
        blueprint, segments = templates.blueprints[group.template], []
        for cell in group.cells:
            self._sections += (sections := build_copy(blueprint))
            self._generators.append(Generators(sections, cell))
            segments += (own := [segment for section in sections for segment in section])
            soma = own[blueprint.soma]
            detector = h.NetCon(soma._ref_v, None, sec=soma.sec)
            detector.threshold = THRESHOLD_MV
            self._context.set_gid2node(cell, self._context.id())
            self._context.cell(cell, detector)
            self._opsins[cell] = h.ExpSyn(soma)
            self._opsins[cell].tau = 1e15  # ms: a conductance that stays as it is set
        return segments

    def _connect(self, group: Group, segments: list[Any]) -> None:
        """Synapses are linear, so all those of one receptor on a segment share an Exp2Syn."""
        sites, target = np.unique(group.site, return_inverse=True)
        target += int(self._receptors.count())
        for site in sites.tolist():
            receptor = h.Exp2Syn(segments[site // 2])
            receptor.tau1, receptor.tau2, receptor.e = group.receptors[site % 2]
            self._receptors.append(receptor)
        columns = (h.Vector(x.astype(float)) for x in (group.source, target, group.weight_us))
        h.factory_connect(
            self._context, self._links, self._receptors, *columns, DELAY_STEPS * DT_MS
        )
