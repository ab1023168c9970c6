"""A column that is ready to be simulated. It can be sent to workers and to other ranks."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from factory.cells.blueprint import Blueprint
from factory.engines.network.interface import Group
from factory.engines.network.templates import Templates, prepare_templates
from factory.models.column import electrodes
from factory.models.column.anatomy import IS_INHIBITORY
from factory.models.column.census import Census, take_census
from factory.models.column.inputs import count_steps, onsets_ms
from factory.models.column.recipe import ColumnRecipe
from factory.models.column.synapses import RECEPTORS, draw_synapses, expected_synapses
from factory.support.files import sha256
from factory.support.memory import PROCESS_BYTES, require_memory

# Ranks share the cells in whole batches of the widest lanes, so that each is summed in one way.
_BATCH_CELLS, _GROUP_CELLS = 16, 128
_CLEARANCE_UM = 5  # under the pia, since a line source is singular at a contact
_FEWEST_SEGMENTS = 150  # a low mean over the cells, to judge memory by before they are built
# Bytes for each synapse, each segment, and each segment and further contact. The first two are
# about what benchmarks/column.py measures.
_BYTES = {"vector": (8, 110, 5), "neuron": (400, 2000, 24)}


@dataclass(frozen=True)
class Column:
    recipe: ColumnRecipe
    census: Census
    templates: Templates

    @property
    def engine(self) -> str:
        return "vector" if self.templates.program else "neuron"

    @property
    def segments(self) -> int:
        sizes = np.array([len(blueprint.in_soma) for blueprint in self.templates.blueprints])
        return int(sizes[self.census.template].sum())

    def blueprint(self, cell: int) -> Blueprint:
        return self.templates.blueprints[self.census.template[cell]]

    def hashes(self) -> dict[str, str]:
        file = self.recipe.column.file
        packages = [origin for origin in self.census.origins if not isinstance(origin, str)]
        found = {name: value for package in packages for name, value in package.hashes.items()}
        return found | ({"column.file": sha256(file)} if file else {})

    def notes(self) -> list[str]:
        census, notes = self.census, []
        if grown := sum(isinstance(census.origins[number], str) for number in census.template):
            notes.append(
                f"{grown:,} of the {len(census):,} cells are synthetic: grown shapes with "
                "published channel densities. Set cell.path to use Blue Brain packages."
            )
        if grown < len(census):
            notes.append(
                "The preset's weights suit its synthetic cells. tools/tune_column.py finds others."
            )
        if onsets_ms(self.recipe)[0] != self.recipe.stimulus.onset:
            notes.append("The run is too short for stimulus.onset, so the stimulus comes halfway.")
        return notes

    def share(self, rank: int, ranks: int) -> list[range]:
        """One rank's cells, in groups. The ranks get about equal numbers of segments."""
        template = self.census.template
        edges = np.searchsorted(template, np.arange(len(self.census.origins) + 1)).tolist()
        batches = [batch for span in pairwise(edges) for batch in _cut(range(*span), _BATCH_CELLS)]
        costs = np.array([len(self.blueprint(batch.start).in_soma) for batch in batches])
        owners = (np.cumsum(costs) - costs / 2) * ranks // costs.sum()
        if not (own := [batches[number] for number in np.flatnonzero(owners == rank)]):
            return []
        bounds = np.clip(edges, own[0].start, own[-1].stop).tolist()
        return [group for span in pairwise(bounds) for group in _cut(range(*span), _GROUP_CELLS)]

    def group(self, cells: range) -> Group:
        recipe, census, blueprint = self.recipe, self.census, self.blueprint(cells.start)
        drawn = [draw_synapses(recipe, census, cell, blueprint) for cell in cells]
        sites = [
            2 * (n * len(blueprint.in_soma) + s.segment) + s.inhibitory for n, s in enumerate(drawn)
        ]
        return Group(
            census.template[cells.start],
            cells,
            RECEPTORS[int(IS_INHIBITORY[census.kind[cells.start]])],
            np.concatenate([synapses.source for synapses in drawn]),
            np.concatenate(sites, dtype=np.int32),
            np.concatenate([synapses.weight_us for synapses in drawn]),
            electrodes.contact_weights(recipe.record, census, cells, blueprint),
            electrodes.classes(census, cells, blueprint),
        )


def _cut(cells: range, size: int) -> list[range]:
    return [cells[first : first + size] for first in range(0, len(cells), size)]


def prepare_column(recipe: ColumnRecipe, engine: str, ranks: int = 1, on_node: int = 1) -> Column:
    """`on_node` of the ranks share this machine's memory."""
    census = take_census(recipe)

    def check_memory(engine: str, segments: int) -> None:
        require_memory(
            on_node * memory_bytes(recipe, census, engine, segments, ranks),
            f"A column of {len(census):,} cells on the {engine} engine",
            "Lower column.fraction, the duration or the contacts, or use more nodes.",
        )

    # Once before anything is compiled, and again when the cells' sizes are known.
    check_memory("neuron" if engine == "neuron" else "vector", _FEWEST_SEGMENTS * len(census))
    templates = prepare_templates(census.origins, engine)
    # A grown cell moves down until it is wholly under the pia, away from the electrode.
    tops_um = [
        blueprint.segments.end_um[:, 2].max() + _CLEARANCE_UM if isinstance(origin, str) else 0
        for blueprint, origin in zip(templates.blueprints, census.origins, strict=True)
    ]
    place_um = census.place_um.copy()
    place_um[:, 2] = np.maximum(place_um[:, 2], np.take(tops_um, census.template))
    column = Column(recipe, replace(census, place_um=place_um), templates)
    check_memory(column.engine, column.segments)
    return column


def memory_bytes(
    recipe: ColumnRecipe, census: Census, engine: str, segments: int, ranks: int = 1
) -> float:
    """Of one rank."""
    (synapse, segment, contact), probes = _BYTES[engine], recipe.record.probes
    cells = expected_synapses(census) * synapse + segments * (segment + probes * contact)
    # Three float64 copies of about 30 channels and the probes; and the background's 5 spikes in
    # a step for each Hz, at 40 bytes while they are sorted.
    per_step = 24 * (30 + probes) + 200 * recipe.stimulus.background_rate
    return PROCESS_BYTES + cells / ranks + count_steps(recipe) * per_step
