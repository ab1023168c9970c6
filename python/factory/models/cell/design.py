"""What the rows of a dataset of cells hold: their columns, input hashes and notes."""

import hashlib
from dataclasses import replace

from factory.engines.interface import CellEngine, PreparedCell
from factory.models.cell.electrode import ElectrodeRules
from factory.models.cell.parameters import check_patterns, on_shared_scale
from factory.models.cell.protocol import CellProtocol
from factory.models.cell.recipe import CellRecipe
from factory.models.cell.reduction import Reduction
from factory.models.cell.stimuli import File
from factory.models.interface import Design, Parameter
from factory.support.errors import listing
from factory.support.files import sha256


def cell_design(
    recipe: CellRecipe,
    protocol: CellProtocol,
    electrode: ElectrodeRules,
    cells: list[PreparedCell],
    engine: type[CellEngine],
) -> Design:
    hashes, notes = _input_hashes(recipe, protocol), [*protocol.notes, *electrode.notes]
    columns: dict[str, Parameter] = {}
    for cell in cells:
        hashes |= cell.source.hashes | cell.hashes
        notes += [*cell.source.notes, *cell.notes]
        neutral = cell.neutral | {name: electrode.neutral_value(name) for name in electrode.rules}
        for name, rule in cell.rules.items():
            base = neutral[name] if rule.base is None else rule.base
            columns.setdefault(
                name, Parameter(name, rule.units, rule.low, rule.high, base, rule.prior)
            )
    own_rules = [cell.experiment.parameters for cell in cells]
    if keys := recipe.conductances:
        check_patterns(keys, {name for cell in cells for name in cell.densities})
        columns, on_the_scale = on_shared_scale(keys, columns, own_rules)
        notes += on_the_scale
    rules = {name: rule for cell in cells for name, rule in cell.rules.items()}
    return Design(
        parameters=tuple(columns.values()),
        signals=protocol.stored_signals,
        summaries=protocol.summaries,
        variant_column="cell",
        variants=tuple(cell.source.name for cell in cells),
        absent=tuple(
            tuple(i for i, name in enumerate(columns) if name not in own | electrode.rules)
            for own in own_rules
        ),
        hashes=hashes,
        # Cells share their mechanisms, and so the notes on those.
        notes=tuple(dict.fromkeys(notes + _notes_on_randomness(cells, engine.name))),
        unreported=tuple(name for name, rule in rules.items() if not rule.report),
        own_ranges=tuple(  # on a shared scale, a cell has only a part of each range
            tuple((own.get(n, whole).low, own.get(n, whole).high) for n, whole in columns.items())
            for own in own_rules
            if keys and keys.shared
        ),
    )


def with_reductions(design: Design, reductions: list[Reduction]) -> Design:
    hashes, notes = dict(design.hashes), list(design.notes)
    for name, reduction in zip(design.variants, reductions, strict=True):
        notes.append(reduction.describe(name))
        if reduction.lumping:
            # Another compiler's rounding may choose another cell, whose rows must not mix in.
            groups = reduction.lumping.group.astype("<i4").tobytes()
            hashes[f"{name} as reduced"] = hashlib.sha256(groups).hexdigest()
    return replace(design, hashes=hashes, notes=tuple(notes))


def _input_hashes(recipe: CellRecipe, protocol: CellProtocol) -> dict[str, str]:
    hashes = {
        f"stimulus.{index}.file": sha256(item.file)
        for index, item in enumerate(recipe.stimulus)
        if isinstance(item, File)
    }
    for name in protocol.treatments:  # rows made without it must not be mixed in
        hashes[name] = hashlib.sha256(name.encode()).hexdigest()
    for name, group in recipe.synapses.items():
        hashes |= {f"synapses.{name}.file": sha256(group.file)} if group.file else {}
    return hashes


def _notes_on_randomness(cells: list[PreparedCell], engine: str) -> list[str]:
    random = {cell.source.name: cell.program.random_mechanisms for cell in cells if cell.program}
    if not (names := [name for name in random if random[name]]):
        return []
    mechanisms = dict.fromkeys(name for own in random.values() for name in own)
    return [
        f"{listing(names)} {'are' if len(names) > 1 else 'is'} random, through "
        f"{listing(mechanisms)}. On the {engine} engine each row has its own noise, which is "
        "NEURON's only in its statistics."
    ]
