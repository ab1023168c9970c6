"""`cell.reduce`: for each template, the smallest cell that answers the column's input alike.

A few of its cells get their own synapses in a pilot run, in which the column's cells are stood in
for by Poisson trains. Their voltages rank the merges (engines/vector/merging.py). Under other
spikes they then run whole, and as ever larger lumped cells, until one is close enough.
"""

import hashlib
import json
from dataclasses import replace

import numpy as np

from factory.engines.circuit.interface import DT_MS, Firing
from factory.engines.circuit.lumps import lumped_tree, node_voltages
from factory.engines.circuit.replay import Replay
from factory.engines.circuit.templates import Templates
from factory.engines.program import KEPT, Lumping, TemplateTree
from factory.engines.vector.merging import MergeOrder
from factory.models.column.census import Purpose
from factory.models.column.column import BuiltColumn
from factory.models.column.inputs import count_steps
from factory.models.column.replay import LONGEST_MS, gaps, replay_of
from factory.support.cache import own_code
from factory.support.errors import FactoryError
from factory.support.progress import progress
from factory.support.randomness import stream
from factory.support.records import cached_record

_PILOT_CELLS = 8  # of each template, where it has so many
_PILOT_HZ = 6  # of the column's cells: their baseline
_PILOT_VALUES = np.array([35.0, 0, 0, 0, 0, 0])  # the usual thalamic rate, and no drives
_SAMPLE_STEPS = 5
_CEILING_MV = -45.0  # spikes would outweigh all else in the ranking
# Currents at different depths make different fields, so 50 µm weigh as a millivolt does.
_MV_PER_UM = 0.02
_MARGIN = 0.75  # of the tolerance, since the cell is chosen on the same few trials
_DECIDING_KEYS = {"duration", "column", "cell", "stimulus", "synapses", "weights"}


def reduce_column(column: BuiltColumn) -> BuiltColumn:
    """Reduce each template, unless it is random or no smaller one is close enough."""
    templates, recipe = column.templates, column.recipe
    assert templates.program
    # A short run holds a stimulus, and spares drawing the input of a long one.
    brief = recipe.model_copy(update={"duration": min(recipe.duration, LONGEST_MS)})
    pilot = replace(column, recipe=brief)
    deciding = {key: value for key, value in brief.content().items() if key in _DECIDING_KEYS}
    key = [json.dumps([deciding, column.hashes()]), own_code("cells", "engines", "models/column")]
    lumpings = cached_record("reductions", key, lambda: _lumpings(pilot), [Lumping])
    if not lumpings:
        raise FactoryError(
            f"cell.reduce: no smaller cell stays within {recipe.cell.reduce:g} mV. Raise it."
        )
    trees, digest = list(templates.program.trees), hashlib.sha256()
    for number, lumping in lumpings.items():
        trees[number] = lumped_tree(trees[number], lumping)
        digest.update(lumping.group.tobytes())
    return replace(column, templates=_with_trees(templates, trees), lumps=digest.hexdigest())


def _lumpings(column: BuiltColumn) -> dict[int, Lumping]:
    program, tolerance_mv, found = column.templates.program, column.recipe.cell.reduce, {}
    assert program and tolerance_mv
    used = [n for n in np.unique(column.census.template).tolist() if not program.trees[n].is_random]
    with progress("Reducing cells", len(used)) as advance:
        for number in used:
            if lumping := _search(column, number, tolerance_mv):
                found[number] = lumping
            advance(1)
    return found


def _search(column: BuiltColumn, template: int, tolerance_mv: float) -> Lumping | None:
    assert column.templates.program
    trees = column.templates.program.trees
    tree, blueprint = trees[template], column.templates.blueprints[template]
    sort = tree.membranes.sort.copy()
    sort[tree.node[blueprint.in_soma | blueprint.in_axon]] = KEPT
    order = MergeOrder(
        tree.parent,
        tree.axial_us,
        replace(tree.membranes, sort=sort),
        _products(_pilot(column, template, seed=0), tree, blueprint.soma),
        apart=_MV_PER_UM * blueprint.segments.middle_um[tree.segment, 2],
    )
    trial = _pilot(column, template, seed=1)
    whole = trial.play()
    for lumping in order.lumpings():
        tried = [*trees[:template], lumped_tree(tree, lumping)]
        found = gaps(replace(trial, templates=_with_trees(trial.templates, tried)).play(), whole)
        is_close = np.median([gap.voltage.rms_mv for gap in found]) <= _MARGIN * tolerance_mv
        if is_close and all(gap.voltage.has_like_counts for gap in found):
            return lumping
    return None


def _pilot(column: BuiltColumn, template: int, seed: int) -> Replay:
    first, stop = np.searchsorted(column.census.template, [template, template + 1]).tolist()
    random, cells = stream(seed, Purpose.PILOT, 0), len(column.census)
    steps = count_steps(column.recipe)
    spikes = random.poisson(cells * steps * _PILOT_HZ * DT_MS / 1000)
    firing = Firing(*(random.randint(n, size=spikes, dtype=np.int32) for n in (cells, steps)))
    own = range(first, stop)[:_PILOT_CELLS]
    return replay_of(column, [own], Firing.joined([firing]), _PILOT_VALUES, seed)


def _products(pilot: Replay, tree: TemplateTree, soma: int) -> np.ndarray:
    """Return the products of voltages that `MergeOrder` takes."""
    engine, samples = pilot.start(), []
    for _ in range(pilot.steps // _SAMPLE_STEPS):
        engine.advance(_SAMPLE_STEPS)
        samples.append(engine.voltages()[0].clip(max=_CEILING_MV))
    voltages_mv = np.concatenate(samples, dtype=float)
    from_the_soma = node_voltages(tree, voltages_mv - voltages_mv[:, [soma]])
    return from_the_soma.T @ from_the_soma / len(from_the_soma)


def _with_trees(templates: Templates, trees: list[TemplateTree]) -> Templates:
    assert templates.program
    return replace(templates, program=replace(templates.program, trees=trees))
