"""The inside of a NEURON process that holds one passive cell, and measures it from outside."""

import numpy as np
from neuron import h

from factory.cells.morphology import Morphology, Segments
from factory.engines.interface import Impulses, PassiveMembrane
from factory.engines.neuron.cell.pointers import MembraneCurrents, Pointers
from factory.engines.neuron.cell.shape import build_dendrites, read_segments

_FREQUENCY_HZ, _SHARE_OF_LAMBDA = 100, 0.1


class PassiveHost:
    def __init__(self, morphology: Morphology, membrane: PassiveMembrane, dt_ms: float) -> None:
        h.load_file("stdlib.hoc")
        soma = h.Section(name="soma")
        radius_um = morphology.soma_radius_um
        for side in (-1, 1):
            soma.pt3dadd(
                *np.add(morphology.soma_centre_um, [side * radius_um, 0, 0]), 2 * radius_um
            )
        self._sections = [soma, *build_dendrites(morphology, soma)]
        for section in self._sections:
            section.insert("pas")
            section.Ra, section.cm = membrane.axial_ohm_cm, membrane.capacitance_uf_per_cm2
            section.g_pas, section.e_pas = 1 / membrane.resistance_ohm_cm2, 0
        for section in self._sections[1:]:
            lengths = section.L / (_SHARE_OF_LAMBDA * h.lambda_f(_FREQUENCY_HZ, sec=section))
            section.nseg = 2 * int((lengths + 0.9) / 2) + 1
        h.dt = dt_ms
        self._segments, centre_um = read_segments(self._sections), morphology.soma_centre_um
        self._segments.start_um[0] = self._segments.end_um[0] = centre_um  # a point source
        # Tools define a soma's centre differently, and a few µm change the LFP by a tenth. So a
        # file that is already centred keeps its origin.
        if np.linalg.norm(centre_um) > 2 * radius_um:
            self._segments = self._segments.moved(-centre_um)
        self._capacitance_nf = 1e-5 * membrane.capacitance_uf_per_cm2 * self._segments.area_um2
        self._currents = MembraneCurrents(self._sections)
        self._voltages = Pointers([s._ref_v for section in self._sections for s in section])

    def segments(self) -> Segments:
        """Return the segments. The first is the soma, at or near the origin."""
        return self._segments

    def respond(self, impulses: Impulses, weights: np.ndarray, steps: int) -> np.ndarray:
        """Run from rest, and return the potentials (contacts, steps) after each step."""
        h.finitialize(0)
        bounds = np.searchsorted(impulses.step, np.arange(steps + 1))
        potentials_mv = np.empty((steps, len(weights)))
        for step in range(steps):
            if (here := slice(*bounds[step : step + 2])).start < here.stop:
                inward_na = np.bincount(
                    impulses.segment[here], impulses.current_na[here], len(self._capacitance_nf)
                )
                # Under backward Euler, a current for one step equals its charge given beforehand.
                # NEURON then misses that current and as much capacitive current, which cancel.
                self._voltages.add(inward_na * h.dt / self._capacitance_nf)
            h.fadvance()
            potentials_mv[step] = weights @ self._currents.read()
        return potentials_mv.T
