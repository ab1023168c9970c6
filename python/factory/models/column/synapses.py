"""The synapses on one cell. They depend only on the recipe and on that cell's number."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from factory.cells.blueprint import Blueprint
from factory.engines.circuit.interface import Receptor
from factory.models.column.anatomy import (
    CLASSES,
    CONNECTION_PROBABILITY,
    IS_INHIBITORY,
    LAYER_OF_CLASS,
    SYNAPSES_PER_CONNECTION,
)
from factory.models.column.census import Census, Purpose
from factory.models.column.electrodes import depths_um
from factory.models.column.inputs import BACKGROUND_TRAINS, THALAMIC_TRAINS
from factory.models.column.recipe import ColumnRecipe
from factory.support.errors import FactoryError
from factory.support.randomness import multinomial, stream

# The excitatory and the inhibitory receptor, on an excitatory cell and on an inhibitory one.
RECEPTORS = (
    (Receptor(1, 3, 0), Receptor(2.7, 15, -70)),
    (Receptor(0.1, 0.5, 0), Receptor(0.2, 8, -70)),
)
THALAMIC_PEAKS_UM = (672, 80), (1300, 60)  # depth and deviation

# Baratham (2021) gives no counts of inputs, so these are from the code of that work. First, the
# chance that a train reaches a cell.
_DIFFUSE_THALAMIC = 0.00987  # in any layer, anywhere on the cell
_THALAMIC_BY_LAYER = 0, 0, 0.074, 0.0493, 0.037  # besides, near the peaks above
_BACKGROUND = 0.025, 0.0192  # an excitatory cell, and an inhibitory one
# The least and most synapses that a train then makes.
_THALAMIC_SYNAPSES, _BACKGROUND_SYNAPSES = (7, 16), (1, 5)
# Along the dendrites: where that code puts all synapses but the layers' thalamic ones.
_PROXIMAL_UM = 30, 150


_Inputs = tuple[np.ndarray, np.ndarray]  # sources, and how many synapses each makes


@dataclass(frozen=True)
class DrawnSynapses:
    source: np.ndarray
    segment: np.ndarray
    inhibitory: np.ndarray
    weight_us: np.ndarray


def expected_synapses(recipe: ColumnRecipe, census: Census) -> float:
    whole = np.bincount(census.whole_kind, minlength=len(CLASSES))
    thalamic = _DIFFUSE_THALAMIC + _layered_chances(recipe)
    background = np.take(_BACKGROUND, IS_INHIBITORY.astype(int))
    by_class = (
        whole @ (CONNECTION_PROBABILITY * SYNAPSES_PER_CONNECTION)
        + thalamic * THALAMIC_TRAINS * np.mean(_THALAMIC_SYNAPSES)
        + background * 2 * BACKGROUND_TRAINS * np.mean(_BACKGROUND_SYNAPSES)
    )
    return float(by_class[census.kind].sum())


def draw_synapses(
    recipe: ColumnRecipe, census: Census, cell: int, blueprint: Blueprint
) -> DrawnSynapses:
    random, weights = stream(recipe.column.seed, Purpose.SYNAPSES, cell), recipe.weights
    kind, thalamus = census.kind[cell], len(census)
    on_inhibitory = int(IS_INHIBITORY[kind])
    area_um2 = blueprint.segments.area_um2 * ~blueprint.in_axon
    anywhere = area_um2 if recipe.synapses.sites == "area" else _proximal_um(blueprint)
    parts = []

    def add(sources: np.ndarray, counts: np.ndarray, odds: np.ndarray, mean_ns: float) -> None:
        total = int(counts.sum())
        sites = np.repeat(np.arange(len(odds)), multinomial(random, total, odds / odds.sum()))
        sites = random.permutation(sites)
        parts.append((np.repeat(sources, counts), sites, np.full(total, mean_ns)))

    def reaching(first: int, trains: int, chance: float, least: int, most: int) -> _Inputs:
        sources = first + _successes(random, trains, chance)
        return sources, random.randint(least, most + 1, len(sources))

    sources = _recurrent_sources(census, cell, random)
    counts = 1 + random.poisson(SYNAPSES_PER_CONNECTION[census.kind[sources], kind] - 1)
    add(sources, counts, anywhere, weights.recurrent)

    depth_um = depths_um(census, range(cell, cell + 1), blueprint)[0]
    profile = sum(
        np.exp(-0.5 * ((depth_um - peak) / sd) ** 2) / sd for peak, sd in THALAMIC_PEAKS_UM
    )
    # The floor spreads them over a cell that reaches neither peak.
    layered = _layered_chances(recipe)[kind], area_um2 * (profile + 1e-5)
    for chance, odds in ((_DIFFUSE_THALAMIC, anywhere), layered):
        mean_ns = 2 * weights.thalamic if on_inhibitory else weights.thalamic
        add(*reaching(thalamus, THALAMIC_TRAINS, chance, *_THALAMIC_SYNAPSES), odds, mean_ns)

    excitatory_ns = weights.background[CLASSES[kind]]
    if not isinstance(census.origins[census.template[cell]], str):
        excitatory_ns *= weights.on_packages[CLASSES[kind]]
    first, chance = thalamus + THALAMIC_TRAINS, _BACKGROUND[on_inhibitory]
    first_inhibitory = first + BACKGROUND_TRAINS
    for start, mean_ns in (first, excitatory_ns), (first_inhibitory, weights.background_inhibitory):
        add(*reaching(start, BACKGROUND_TRAINS, chance, *_BACKGROUND_SYNAPSES), anywhere, mean_ns)

    source, segment, mean = map(np.concatenate, zip(*parts, strict=True))
    inhibitory, is_recurrent = source >= first_inhibitory, source < thalamus
    inhibitory[is_recurrent] = IS_INHIBITORY[census.kind[source[is_recurrent]]]
    # Log-normal factors with a mean of 1, and `spread` as their deviation.
    variance = np.log1p(weights.spread**2)
    factors = np.exp(np.sqrt(variance) * random.standard_normal(len(mean)) - variance / 2)
    return DrawnSynapses(
        source.astype(np.int32), segment, inhibitory, (mean * factors / 1000).astype(np.float32)
    )


def _layered_chances(recipe: ColumnRecipe) -> np.ndarray:
    """Return each class's chance of an input from a train to its layer."""
    if not recipe.synapses.thalamic_layers:
        return np.zeros(len(CLASSES))
    return np.take(_THALAMIC_BY_LAYER, LAYER_OF_CLASS)


def _proximal_um(blueprint: Blueprint) -> np.ndarray:
    """Return how much of each dendritic segment lies in the band."""
    near_um, far_um = np.clip(blueprint.path_um, *_PROXIMAL_UM).T
    inside_um = (far_um - near_um) * ~(blueprint.in_soma | blueprint.in_axon)
    if not inside_um.any():
        raise FactoryError(
            f"synapses.sites: a cell has no dendrite from {_PROXIMAL_UM[0]} to {_PROXIMAL_UM[1]} "
            'µm from its soma. Use "area".'
        )
    return inside_um


def _recurrent_sources(census: Census, cell: int, random: np.random.RandomState) -> np.ndarray:
    """A cell has all the inputs that it would have in the whole column, from their stand-ins."""
    if census.file_inputs:
        whole = census.file_inputs[cell]
    else:
        edges = np.searchsorted(census.whole_kind, np.arange(len(CLASSES) + 1))
        classes = zip(pairwise(edges), CONNECTION_PROBABILITY[:, census.kind[cell]], strict=True)
        whole = np.concatenate([a + _successes(random, b - a, p) for (a, b), p in classes])
    sources = census.stand_in[whole]
    return sources[sources != cell]


def _successes(random: np.random.RandomState, trials: int, chance: float) -> np.ndarray:
    """Return which of some trials succeed, found from the gaps between them."""
    if not chance:
        return np.zeros(0, int)
    # Ten deviations above the mean count, so that the gaps reach beyond the last trial.
    enough = int(trials * chance + 10 * np.sqrt(trials * chance) + 20)
    places = np.cumsum(random.geometric(chance, enough)) - 1
    return places[places < trials]
