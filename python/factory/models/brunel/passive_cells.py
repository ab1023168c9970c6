"""The passive cells that stand in for the point neurons, and turn their spikes into an LFP.

Every figure here is that of Skaar et al. (2020), as their code has it. z points up.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy

from factory.cells.morphology import Morphology, Segments
from factory.cells.morphology.grow import grow_basket, grow_pyramid
from factory.cells.morphology.reading import read_morphology
from factory.engines.interface import PassiveMembrane
from factory.engines.neuron.process import NeuronProcess
from factory.models.brunel.pyramid import grow_layered_pyramid
from factory.models.brunel.recipe import DT_MS, STEPS_PER_SAMPLE, Lfp
from factory.signals import convolve_kernels, disc_points
from factory.support.errors import FactoryError

if TYPE_CHECKING:
    from factory.engines.neuron.passive_host import PassiveHost

POPULATIONS = ("excitatory", "inhibitory")
PEAK_NA_PER_MV = 7.357e-3  # of a synapse's current, for each mV of the point neuron's jump

_HOST = "neuron.passive_host:PassiveHost"
_MEMBRANE = PassiveMembrane(1.0, 20_000.0, 150.0)
_SOMA_Z_UM = -450, -350
_UPPER_UM, _LOWER_UM = (-300, 0), (-500, -300)  # the two layers in which synapses lie
_CONTACT_POINTS = 20  # a contact reads the mean over this many points of its disc


@dataclass(frozen=True)
class PopulationShape:
    population: str
    name: str
    morphology: Morphology


def find_shapes(lfp: Lfp) -> list[PopulationShape]:
    paths = lfp.excitatory_morphology, lfp.inhibitory_morphology
    pyramid = grow_pyramid if lfp.morphology_version == 1 else grow_layered_pyramid
    return [
        PopulationShape(population, str(path), read_morphology(path))
        if path
        else PopulationShape(population, "synthetic", grow(lfp.morphology_seed))
        for population, path, grow in zip(POPULATIONS, paths, (pyramid, grow_basket), strict=True)
    ]


def contact_points_um(lfp: Lfp) -> np.ndarray:
    centres = [(0, 0, z) for z in lfp.contacts]
    return disc_points(centres, lfp.contact_radius, (1, 0, 0), _CONTACT_POINTS)


class PassiveCell:
    """One population's cell, in a NEURON process of its own."""

    def __init__(self, shape: PopulationShape) -> None:
        self._shape, self.is_excitatory = shape, shape.population == POPULATIONS[0]
        process: NeuronProcess[PassiveHost] = NeuronProcess(
            "NEURON, with a passive cell,", _HOST, shape.morphology, _MEMBRANE, DT_MS
        )
        self.respond, self.close = process.host.respond, process.close
        self._segments = process.host.segments()

    def placed(self, fractions: np.ndarray) -> Segments:
        """Put the soma on the axis. Four numbers from 0 to 1 give its depth and three turns."""
        turns = 2 * np.pi * fractions[1:] * ([0, 0, 1] if self.is_excitatory else 1)
        rotation = scipy.spatial.transform.Rotation.from_euler("xyz", turns).as_matrix()
        z_um = np.interp(fractions[0], (0, 1), _SOMA_Z_UM)
        return self._segments.turned(rotation).moved(np.array([0, 0, z_um]))

    def synapse_shares(self, placed: Segments) -> np.ndarray:
        """Return (2, segments): where an excitatory and an inhibitory synapse tend to lie."""
        area_um2, z_um = placed.area_um2.copy(), placed.middle_um[:, 2]
        if self.is_excitatory:
            area_um2[0] = 0  # these cells have no synapses on the soma

        def within(layer: tuple[int, int]) -> np.ndarray:
            inside = area_um2 * ((z_um > layer[0]) & (z_um < layer[1]))
            if not inside.any():
                raise FactoryError(
                    f"lfp.{self._shape.population}_morphology: with its soma at z = {z_um[0]:.0f} "
                    f"µm, {self._shape.name} has no dendrite from {layer[0]} to {layer[1]} µm. "
                    "Give a cell whose apical dendrite points along +z."
                )
            return inside / inside.sum()

        lower = within(_LOWER_UM)
        return np.array([(lower + within(_UPPER_UM)) / 2 if self.is_excitatory else lower, lower])


def through_synapses(responses_mv: np.ndarray, lfp: Lfp) -> np.ndarray:
    """Turn the response to impulses into that to delayed alpha currents.

    The cells are linear, so this may come last. (contacts, steps) becomes (contacts, samples).
    """
    steps = responses_mv.shape[1]
    # A response belongs to the end of its step, and the current to the middle.
    age = np.maximum((np.arange(steps) - 0.5) * DT_MS - lfp.delay, 0) / lfp.tau_s
    fine_mv = convolve_kernels(responses_mv[:, None], (age * np.exp(1 - age))[None, None])[:, 0]
    # The filter of scipy.signal.decimate, at the fourth order.
    low_pass = scipy.signal.cheby1(4, 0.05, 0.8 / STEPS_PER_SAMPLE, output="sos")
    return scipy.signal.sosfiltfilt(low_pass, fine_mv)[:, ::STEPS_PER_SAMPLE]
