"""A few of a circuit's cells by themselves, under the spikes that a run of the whole gave them.

One moved spike changes a circuit's later course, so two runs of it cannot be compared. A cell whose
input is fixed stays as close to itself as a single cell does.
"""

from collections.abc import Iterator
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from factory.engines.circuit.building import build_circuit
from factory.engines.circuit.interface import (
    DELAY_STEPS,
    V_INIT_MV,
    CircuitEngine,
    CircuitSize,
    Firing,
    Group,
)
from factory.engines.circuit.templates import Templates
from factory.parallel.child import Child


@dataclass(frozen=True)
class Played:
    """What each cell did, in the order of the groups."""

    soma_mv: np.ndarray  # (cells, steps + 1)
    potential_mv: np.ndarray  # (cells, steps): its part of the first contact's


@dataclass(frozen=True)
class Replay:
    templates: Templates
    groups: list[Group]  # as they are in the whole circuit
    sources: int
    firing: Firing  # of every source: the circuit's cells, and the trains from outside
    steady_us: np.ndarray  # of every cell of the circuit
    steady_mv: np.ndarray
    steps: int

    def play(self) -> Played:
        engine, somata_mv, potentials_mv = self.start(), [], []
        for first in range(0, self.steps, DELAY_STEPS):
            potentials_mv.append(engine.advance(min(DELAY_STEPS, self.steps - first)))
            somata_mv.append(engine.somata())
        soma_mv = np.pad(np.hstack(somata_mv), ((0, 0), (1, 0)), constant_values=V_INIT_MV)
        return Played(soma_mv, np.hstack(potentials_mv))

    def play_in_neuron(self) -> Played:
        """Play the cells with every segment, even if the templates are lumped."""
        used = sorted({group.template for group in self.groups})
        blueprints = [self.templates.blueprints[number] for number in used]
        groups = [replace(group, template=used.index(group.template)) for group in self.groups]
        own = Templates(blueprints, self.templates.mod_files, None)
        alone = replace(self, templates=own, groups=groups)
        with closing(Child("NEURON, in a replay,", copy, alone)) as child:
            return child.call("play")

    def start(self) -> CircuitEngine:
        """Build the cells, numbered before all sources, so that their own spikes reach none."""
        cells = np.concatenate([group.cells for group in self.groups])
        heard = np.isin(self.firing.source, np.concatenate([g.source for g in self.groups]))
        heard &= self.firing.step < self.steps
        engine = build_circuit(
            self.templates,
            CircuitSize(len(cells) + self.sources, classes=len(cells), probes=0),
            [partial(copy, group) for group in self._renumbered(len(cells))],
        )
        outside = Firing(self.firing.source[heard] + len(cells), self.firing.step[heard])
        engine.start(outside, self.steady_us[cells], self.steady_mv[cells], seed=0)
        return engine

    def _renumbered(self, count: int) -> Iterator[Group]:
        """Yield the groups, with each cell as a class of its own."""
        first = 0
        for group in self.groups:
            cells = range(first, first := first + len(group.cells))
            owner = np.broadcast_to(np.array(cells)[:, None], group.owner.shape)
            source, weights = group.source + count, group.weights[:1]
            yield replace(group, cells=cells, source=source, weights=weights, owner=owner)
