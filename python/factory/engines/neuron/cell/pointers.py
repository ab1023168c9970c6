"""Reading every segment of a live NEURON cell at once, in each step."""

from typing import Any

import numpy as np
from neuron import h

from factory.engines.neuron.cell.cell import Section, segments_of


class Pointers:
    def __init__(self, references: list[Any]) -> None:
        size = len(references) or 1  # NEURON has no empty PtrVector
        self._pointers, self._vector = h.PtrVector(size), h.Vector(size)
        for index, reference in enumerate(references):
            self._pointers.pset(index, reference)
        self._values = self._vector.as_numpy()[: len(references)]

    def read(self) -> np.ndarray:
        """Return the values, in an array that the next call overwrites."""
        self._pointers.gather(self._vector)
        return self._values

    def add(self, changes: np.ndarray) -> None:
        self.read()[:] += changes
        self._pointers.scatter(self._vector)


class MembraneCurrents(Pointers):
    """Each segment's outward current in nA: capacitive, ionic and synaptic."""

    def __init__(self, sections: list[Section]) -> None:
        h.CVode().use_fast_imem(1)
        super().__init__([s._ref_i_membrane_ for s in segments_of(sections)])
