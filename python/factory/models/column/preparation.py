"""Building a recipe's column, if it fits in memory."""

from dataclasses import replace

import numpy as np

from factory.cells.blueprint import Blueprint
from factory.engines.circuit.templates import circuit_bytes, prepare_templates
from factory.engines.interface import CellEngine
from factory.engines.registry import find_engine
from factory.models.column.census import Census, take_census
from factory.models.column.column import BuiltColumn
from factory.models.column.inputs import count_steps
from factory.models.column.recipe import ColumnRecipe
from factory.models.column.reduction import reduce_column
from factory.models.column.synapses import expected_synapses
from factory.support.errors import FactoryError
from factory.support.memory import PROCESS_BYTES, require_memory

_CLEARANCE_UM = 5  # under the pia, since a line source is singular at a contact
_FEWEST_SEGMENTS = 150  # a low mean over the cells, to judge memory by before they are built


def prepare_column(
    recipe: ColumnRecipe, engine: str, ranks: int = 1, on_node: int = 1
) -> BuiltColumn:
    """Build a column for some ranks, `on_node` of which share this machine's memory."""
    census = take_census(recipe)

    def check_memory(engine: type[CellEngine], segments: int) -> None:
        require_memory(
            on_node * memory_bytes(recipe, census, engine, segments, ranks),
            f"A column of {len(census):,} cells on the {engine.name} engine",
            "Lower column.fraction, the duration or the contacts, or use more nodes.",
        )

    # Once before anything is compiled, and again when the cells' sizes are known.
    check_memory(find_engine(engine), _FEWEST_SEGMENTS * len(census))
    templates = prepare_templates(census.origins, engine)
    if recipe.cell.axon_down:
        templates = replace(templates, blueprints=list(map(_with_axon_down, templates.blueprints)))
    # Such a cell moves down until it is wholly under the pia, away from the electrode.
    tops_um = [
        blueprint.segments.end_um[:, 2].max() + _CLEARANCE_UM
        if recipe.cell.below_pia or isinstance(origin, str)
        else 0
        for blueprint, origin in zip(templates.blueprints, census.origins, strict=True)
    ]
    place_um = census.place_um.copy()
    place_um[:, 2] = np.maximum(place_um[:, 2], np.take(tops_um, census.template))
    column = BuiltColumn(recipe, replace(census, place_um=place_um), templates)
    check_memory(column.engine, column.segments)
    if not recipe.cell.reduce:
        return column
    if not column.engine.runs_programs:
        raise FactoryError("cell.reduce needs the vector engine. Remove it to run in NEURON.")
    return reduce_column(column)


def _with_axon_down(blueprint: Blueprint) -> Blueprint:
    """NEURON draws a stub along the soma's long axis, which often points to the pia."""
    segments, in_axon = blueprint.segments, blueprint.in_axon[:, None]
    start_um, end_um = (np.outer(path_um, [0, 0, -1]) for path_um in blueprint.path_um.T)
    moved = replace(
        segments,
        start_um=np.where(in_axon, start_um, segments.start_um),
        end_um=np.where(in_axon, end_um, segments.end_um),
    )
    return replace(blueprint, segments=moved)


def memory_bytes(
    recipe: ColumnRecipe, census: Census, engine: type[CellEngine], segments: int, ranks: int = 1
) -> float:
    """Return the memory that one rank needs."""
    probes = recipe.record.probes
    cells = circuit_bytes(engine, expected_synapses(recipe, census), segments, probes)
    # Three float64 copies of about 30 channels and the probes; and the background's 5 spikes in
    # a step for each Hz, at 40 bytes while they are sorted.
    per_step = 24 * (30 + probes) + 200 * recipe.stimulus.background_rate
    return PROCESS_BYTES + cells / ranks + count_steps(recipe) * per_step
