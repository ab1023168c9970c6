"""The check on the kernels: cells with places and synapses of their own get their real inputs."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy
from factory.engines.interface import Impulses
from factory.models.brunel.circuit import Point, circuit_of, run_network, sample_of
from factory.models.brunel.passive_cells import (
    PEAK_NA_PER_MV,
    PassiveCell,
    contact_points_um,
    find_shapes,
    through_synapses,
)
from factory.models.brunel.recipe import DT_MS, STEPS_PER_SAMPLE, BrunelRecipe
from factory.signals import convolve_kernels, line_source_weights
from factory.support.progress import progress

LAG_STEPS = 3000  # 15 membrane time constants
COURSES = 24  # every mode's decay is a sum of so many time courses, to a millionth
CELLS_AT_A_TIME = 50


@dataclass(frozen=True)
class Target:
    sources: np.ndarray  # for each synapse, its neuron
    sites: np.ndarray  # and its segment
    weights: np.ndarray  # (contacts, segments), in mV for each nA


def replay(
    recipe: BrunelRecipe, point: Point, seed: int, cells: int, stepped: bool = False
) -> np.ndarray:
    """The LFP (contacts, samples) in mV of `cells` of the neurons, scaled up to all of them.

    If `stepped`, NEURON takes every step of every cell. Otherwise the cells' modes are summed.
    """
    network, lfp, samples = recipe.network, recipe.lfp, int(recipe.duration) + 1
    everyone, steps = np.arange(network.neurons), samples * STEPS_PER_SAMPLE
    spikes = run_network(network, recipe.spread, point, seed, samples, everyone).spikes
    peaks_na = PEAK_NA_PER_MV * point.j_mv * np.where(everyone < network.excitatory, 1, -point.g)
    trains_na = scipy.sparse.csr_array(
        (peaks_na[spikes.neuron], (spikes.neuron, np.rint(spikes.time_ms / DT_MS).astype(int))),
        (network.neurons, steps),
    )
    chosen, total_mv = sample_of(network, cells), np.zeros((len(lfp.contacts), steps))
    for shape in find_shapes(lfp):
        with closing(PassiveCell(shape)) as cell:
            own = chosen[(chosen < network.excitatory) == cell.is_excitatory]
            solve = step_through if stepped else sum_modes
            total_mv += solve(cell, place(recipe, cell, own, seed), trains_na)
    return through_synapses(total_mv, lfp) * network.neurons / len(chosen)


def place(
    recipe: BrunelRecipe, cell: PassiveCell, neurons: np.ndarray, seed: int
) -> Iterator[Target]:
    network, lfp = recipe.network, recipe.lfp
    circuit, contacts_um = circuit_of(network, seed), contact_points_um(lfp)
    counts = network.excitatory_inputs, network.inhibitory_inputs
    with progress("Replaying", len(neurons)) as advance:
        for neuron in neurons:
            random = np.random.default_rng([seed, 1, neuron])
            spot = lfp.radius * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
            placed = cell.placed(random.random(4)).moved(np.array([spot.real, spot.imag, 0]))
            sites = [
                random.choice(len(shares), count, p=shares)
                for shares, count in zip(cell.synapse_shares(placed), counts, strict=True)
            ]
            weights = line_source_weights(
                placed.start_um, placed.end_um, placed.diameter_um, contacts_um,
                conductivity=lfp.conductivity,
            )  # fmt: skip
            yield Target(circuit.sources(neuron), np.concatenate(sites), weights)
            advance(1)


def step_through(
    cell: PassiveCell, targets: Iterator[Target], trains_na: scipy.sparse.csr_array
) -> np.ndarray:
    parts_mv = []
    for target in targets:
        arriving = trains_na[target.sources].T.tocsr().tocoo()
        impulses = Impulses(arriving.row, target.sites[arriving.col], arriving.data)
        parts_mv.append(cell.respond(impulses, target.weights, trains_na.shape[1]))
    return np.sum(parts_mv, axis=0)


def sum_modes(
    cell: PassiveCell, targets: Iterator[Target], trains_na: scipy.sparse.csr_array
) -> np.ndarray:
    """The cells are linear, so each source neuron has a kernel: the sum over its own synapses."""
    currents, shares, decays = modes_of(cell)
    left, sizes, courses = np.linalg.svd(decays[:, None] ** np.arange(LAG_STEPS), False)
    mixes, courses = (left * sizes)[:, :COURSES].T, courses[:COURSES]
    neurons, segments = trains_na.shape[0], len(decays)
    kernels = 0.0  # (neurons, courses × contacts)
    while some := list(islice(targets, CELLS_AT_A_TIME)):
        seen = np.array([mixes[:, None] * (target.weights @ currents) for target in some])
        by_site = shares @ seen.reshape(len(some), -1, segments).swapaxes(1, 2)
        sources = np.concatenate([target.sources for target in some])
        sites = np.concatenate([n * segments + target.sites for n, target in enumerate(some)])
        synapses = scipy.sparse.csr_array(
            (np.ones(len(sites)), (sources, sites)), (neurons, len(some) * segments)
        )
        kernels += synapses @ by_site.reshape(len(some) * segments, -1)
    drives = (trains_na.T @ kernels).reshape(trains_na.shape[1], COURSES, -1).T
    return convolve_kernels(drives, courses[:, None])[:, 0]


def modes_of(cell: PassiveCell) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From NEURON's first two steps after an impulse at each segment.

    Each mode's membrane currents and its share of an impulse, both (segments, modes), and the
    factor by which it falls in a step.
    """
    roots = np.sqrt(cell.placed(np.zeros(4)).area_um2)
    impulses = (Impulses(np.zeros(1, int), np.array([n]), np.ones(1)) for n in range(len(roots)))
    answers = np.array([cell.respond(impulse, np.eye(len(roots)), 2) for impulse in impulses]).T
    first, second = answers * roots / roots[:, None]  # which makes them symmetric
    sizes, modes = np.linalg.eigh(first)
    later = np.sum(modes * (second @ modes), axis=0)
    # The mode in which the whole cell is at one voltage has no current.
    decays = np.divide(later, sizes, out=np.zeros_like(later), where=np.abs(sizes) > 1e-9)
    return roots[:, None] * modes * sizes, modes / roots[:, None], decays
