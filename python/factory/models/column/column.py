"""A column that is ready to be simulated. It can be sent to workers and to other ranks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from factory.cells.blueprint import Blueprint
from factory.engines.circuit.interface import Group
from factory.engines.circuit.templates import Templates
from factory.engines.interface import CellEngine
from factory.models.column import electrodes
from factory.models.column.anatomy import IS_INHIBITORY, LAYER_OF_CLASS
from factory.models.column.census import Census
from factory.models.column.inputs import onsets_ms
from factory.models.column.recipe import ColumnRecipe
from factory.models.column.synapses import RECEPTORS, draw_synapses
from factory.support.files import sha256

# Ranks share the cells in whole batches of the widest lanes, so that each is summed in one way.
_BATCH_CELLS, _GROUP_CELLS = 16, 128
_EXCITATORY_OPSIN_MV, _INHIBITORY_OPSIN_MV = 0.0, -80.0
_CM2_PER_UM2 = 1e-8


@dataclass(frozen=True)
class BuiltColumn:
    recipe: ColumnRecipe
    census: Census
    templates: Templates
    lumps: str = ""  # a hash of how its templates were reduced, if they were

    @property
    def engine(self) -> type[CellEngine]:
        return self.templates.engine

    @property
    def segments(self) -> int:
        sizes = np.array([len(blueprint.in_soma) for blueprint in self.templates.blueprints])
        return int(sizes[self.census.template].sum())

    @property
    def compartments(self) -> int:
        """The number of compartments, which in a reduced column is below that of segments."""
        if not (program := self.templates.program):
            return self.segments
        sizes = np.array([len(np.unique(tree.node)) for tree in program.trees])
        return int(sizes[self.census.template].sum())

    def blueprint(self, cell: int) -> Blueprint:
        return self.templates.blueprints[self.census.template[cell]]

    def hashes(self) -> dict[str, str]:
        file = self.recipe.column.file
        packages = [origin for origin in self.census.origins if not isinstance(origin, str)]
        found = {name: value for package in packages for name, value in package.hashes.items()}
        found |= {"cell.reduce": self.lumps} if self.lumps else {}
        return found | ({"column.file": sha256(file)} if file else {})

    def notes(self) -> list[str]:
        census, notes = self.census, []
        if grown := sum(isinstance(census.origins[number], str) for number in census.template):
            notes.append(
                f"{grown:,} of the {len(census):,} cells are synthetic: grown shapes with "
                "published channel densities. Set cell.path to use Blue Brain packages."
            )
        if grown < len(census) and set(self.recipe.weights.on_packages.values()) == {1}:
            notes.append(
                "With weights.on_packages at 1, the packages get the synthetic cells' weights."
            )
        if self.lumps:
            notes.append(
                f"The cells are reduced from {self.segments:,} to {self.compartments:,} "
                "compartments in all, so the rows are approximate."
            )
        if onsets_ms(self.recipe)[0] != self.recipe.stimulus.onset:
            notes.append("The run is too short for stimulus.onset, so the stimulus comes halfway.")
        return notes

    def share(self, rank: int, ranks: int) -> list[range]:
        """Return one rank's cells in groups. The ranks get about equal numbers of segments."""
        template = self.census.template
        edges = np.searchsorted(template, np.arange(len(self.census.origins) + 1)).tolist()
        batches = [batch for span in pairwise(edges) for batch in _cut(range(*span), _BATCH_CELLS)]
        costs = np.array([len(self.blueprint(batch.start).in_soma) for batch in batches])
        owners = (np.cumsum(costs) - costs / 2) * ranks // costs.sum()
        if not (own := [batches[number] for number in np.flatnonzero(owners == rank)]):
            return []
        bounds = np.clip(edges, own[0].start, own[-1].stop).tolist()
        return [group for span in pairwise(bounds) for group in _cut(range(*span), _GROUP_CELLS)]

    def opsins(self, drives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's steady conductance in µS, and its reversal potential."""
        opsin = self.recipe.opsin
        drive = drives[LAYER_OF_CLASS[self.census.kind]]
        areas_um2 = [blueprint.segments.area_um2.sum() for blueprint in self.templates.blueprints]
        area_cm2 = np.take(areas_um2, self.census.template) * _CM2_PER_UM2
        return (
            area_cm2 * drive * np.where(drive > 0, opsin.excitatory, -opsin.inhibitory),
            np.where(drive > 0, _EXCITATORY_OPSIN_MV, _INHIBITORY_OPSIN_MV),
        )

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
