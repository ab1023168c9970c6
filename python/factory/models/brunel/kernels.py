"""The LFP that one spike of each population causes, on average over where the cells lie."""

from collections.abc import Callable
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import numpy as np
import scipy

from factory.cells.morphology import Segments
from factory.engines.interface import Impulses
from factory.models.brunel.passive_cells import (
    PEAK_NA_PER_MV,
    PassiveCell,
    PopulationShape,
    contact_points_um,
    through_synapses,
)
from factory.models.brunel.recipe import STEPS_PER_SAMPLE, BrunelCircuit, Lfp
from factory.support.cache import cached
from factory.support.errors import FactoryError
from factory.support.progress import progress

ZERO_LAG = 100  # the lags are -100 to 99 ms
_EXCITATORY_PLACES, _INHIBITORY_PLACES = 16, 256  # only the second differ by their turns
_RIM_POINTS = 12  # of the midpoint rule over half the rim, which is symmetric
_METHOD = "3"  # part of the cache's key: raise it with any change to what is saved


def population_kernels(responses_mv: np.ndarray, network: BrunelCircuit, lfp: Lfp) -> np.ndarray:
    """Return (2, contacts, lags) in mV for each spike, at J = 1 mV and g = 1."""
    cells = np.array([network.excitatory, network.inhibitory])
    inputs = np.array([network.excitatory_inputs, -network.inhibitory_inputs])
    summed_mv = np.einsum("t,s,tscl->scl", cells, PEAK_NA_PER_MV * inputs / cells, responses_mv)
    return np.array([through_synapses(part, lfp) for part in summed_mv])


def cell_responses(lfp: Lfp, shapes: list[PopulationShape], hashes: dict[str, str]) -> np.ndarray:
    """Return the mV (targets, sources, contacts, steps) after 1 nA for one step."""

    def build(folder: Path) -> None:
        with progress("LFP kernels", _EXCITATORY_PLACES + _INHIBITORY_PLACES) as advance:
            np.save(folder / "responses.npy", [_mean_response(s, lfp, advance) for s in shapes])

    keys = lfp.model_dump_json(context=lambda _: "a file", exclude={"tau_s", "delay"})
    path = cached("lfp", [_METHOD, version("neuron"), keys, repr(hashes)], build) / "responses.npy"
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        raise FactoryError(f"{path} is damaged. Delete its folder, and try again.") from None


def _mean_response(shape: PopulationShape, lfp: Lfp, advance: Callable[[int], None]) -> np.ndarray:
    """Return (2, contacts, steps): a cell's answer to an impulse from each population."""
    steps = ZERO_LAG * STEPS_PER_SAMPLE
    total_mv = np.zeros((2, len(lfp.contacts), 2 * steps))
    with closing(PassiveCell(shape)) as cell:
        count = _EXCITATORY_PLACES if cell.is_excitatory else _INHIBITORY_PLACES
        points = scipy.stats.qmc.Sobol(4, scramble=False).random(count) + 0.5 / count
        for placed in map(cell.placed, points):
            weights, shares = _weights_over_disc(placed, lfp), cell.synapse_shares(placed)
            segments = np.arange(shares.shape[1])
            if not cell.is_excitatory:  # both kinds of synapse lie alike on it
                shares = shares[:1]
            responses = [
                cell.respond(Impulses(np.zeros_like(segments), segments, share), weights, steps)
                for share in shares
            ]
            total_mv[..., steps:] += responses
            advance(1)
    return total_mv / count


def _weights_over_disc(placed: Segments, lfp: Lfp) -> np.ndarray:
    """Return (contacts, segments): point sources, averaged over the soma's places in its disc.

    That is the potential of a uniform disc, which Green's theorem makes an integral round its rim.
    """
    x, y, z = placed.middle_um.T
    radius, offset = lfp.radius, np.hypot(x, y)[:, None]
    cosines = np.cos(np.pi * (np.arange(_RIM_POINTS) + 0.5) / _RIM_POINTS)
    to_rim_squared = radius**2 + offset**2 - 2 * radius * offset * cosines
    weights = []
    for points in contact_points_um(lfp):
        height = np.abs(points[:, 2, None] - z)[..., None]
        terms = (radius - offset * cosines) / (np.sqrt(to_rim_squared + height**2) + height)
        weights.append(terms.mean(axis=(0, 2)))
    return np.array(weights) / (2 * np.pi * lfp.conductivity * radius)
