"""The check on the kernels: cells with places and synapses of their own get their real inputs."""

from contextlib import closing

import numpy as np
import scipy
from factory.engines.experiment import Impulses
from factory.models.brunel.network import Point, circuit_of, run_network, sample_of
from factory.models.brunel.passive_cells import (
    PEAK_NA_PER_MV,
    PassiveCell,
    contact_points_um,
    find_shapes,
    through_synapses,
)
from factory.models.brunel.recipe import DT_MS, STEPS_PER_SAMPLE, BrunelRecipe
from factory.signals import line_source_weights
from factory.support.progress import progress


def replay(recipe: BrunelRecipe, point: Point, seed: int, cells: int) -> np.ndarray:
    """The LFP (contacts, samples) in mV of `cells` of the neurons, scaled up to all of them."""
    network, lfp, samples = recipe.network, recipe.lfp, int(recipe.duration) + 1
    everyone, steps = np.arange(network.neurons), samples * STEPS_PER_SAMPLE
    spikes = run_network(network, recipe.spread, point, seed, samples, everyone).spikes
    trains = scipy.sparse.csr_array(
        (np.ones(len(spikes.neuron)), (spikes.neuron, np.rint(spikes.time_ms / DT_MS).astype(int))),
        (network.neurons, steps),
    )
    counts = network.excitatory_inputs, network.inhibitory_inputs
    peaks_na = PEAK_NA_PER_MV * point.j_mv * np.repeat([1, -point.g], counts)
    circuit, random = circuit_of(network, seed), np.random.default_rng([seed, 1])
    targets, contacts_um = sample_of(network, cells), contact_points_um(lfp)
    total_mv = np.zeros((len(lfp.contacts), steps))
    with progress("Replaying", len(targets)) as advance:
        for shape in find_shapes(lfp):
            with closing(PassiveCell(shape)) as cell:
                for target in targets[(targets < network.excitatory) == cell.is_excitatory]:
                    spot = (
                        lfp.radius * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
                    )
                    placed = cell.placed(random.random(4)).moved(
                        np.array([spot.real, spot.imag, 0])
                    )
                    sites = np.concatenate(
                        [
                            random.choice(len(shares), count, p=shares)
                            for shares, count in zip(
                                cell.synapse_shares(placed), counts, strict=True
                            )
                        ]
                    )
                    step, synapse = trains[circuit.sources(target)].T.tocsr().nonzero()
                    weights = line_source_weights(
                        placed.start_um, placed.end_um, placed.diameter_um, contacts_um,
                        conductivity=lfp.conductivity,
                    )  # fmt: skip
                    impulses = Impulses(step, sites[synapse], peaks_na[synapse])
                    total_mv += cell.respond(impulses, weights, steps)
                    advance(1)
    return through_synapses(total_mv, lfp) * network.neurons / len(targets)
