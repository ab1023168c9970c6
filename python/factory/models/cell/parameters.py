"""A dataset's columns: the recipe's own parameters, then the conductances found in its cells."""

from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from factory.cells.spec import CellParameter, Conductances, Density
from factory.models.interface import Parameter
from factory.support.errors import FactoryError, listing, suggest


def conductance_rules(
    densities: dict[str, Density], keys: Conductances, several: bool
) -> dict[str, CellParameter]:
    """Return a parameter for each density.

    With one cell, or on a shared scale, it is the density in the region's first segment. Otherwise
    the cells have no range in common, so it is a factor on each cell's own density.
    """
    relative = several and not keys.shared
    rules = {}
    for name, density in densities.items():
        wanted = name in keys.shared if keys.shared else keys.leak or ".pas." not in density.address
        if not wanted or _matches(name, keys.exclude):
            continue
        base = 1.0 if relative else density.value
        erase = keys.gradients == "erase"
        rules[name] = CellParameter(
            targets=[density.address],
            mode="set" if erase else "scale",
            factor=(density.value if erase else 1) / base,
            low=keys.low * base,
            high=keys.high * base,
            prior=keys.prior,
            base=base,
            units="factor" if relative else density.units,
            report=not _matches(name, keys.unreported),
        )
    return rules


def _matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def check_patterns(keys: Conductances, found: set[str]) -> None:
    known = sorted(found | set(keys.shared))
    for key, patterns in (("exclude", keys.exclude), ("unreported", keys.unreported)):
        for pattern in patterns:
            if not any(fnmatchcase(name, pattern) for name in known):
                raise FactoryError(
                    f"conductances.{key}: '{pattern}' matches no conductance. "
                    f"{suggest(pattern, known)}"
                )


def on_shared_scale(
    keys: Conductances, columns: dict[str, Parameter], cells: list[dict[str, CellParameter]]
) -> tuple[dict[str, Parameter], list[str]]:
    """Return the columns with the ranges that all cells share, and notes on misfits."""
    shared, widened = dict(columns), []
    for name in keys.shared.keys() & columns.keys():
        least, most = keys.shared[name]
        own = [rules[name] for rules in cells if name in rules]
        low = min(keys.low * least, *(rule.low for rule in own))
        high = max(keys.high * most, *(rule.high for rule in own))
        if not np.allclose([low, high], [keys.low * least, keys.high * most], atol=0):
            widened.append(name)
        shared[name] = replace(columns[name], low=low, high=high)
    lacking = [n for n in keys.shared if n not in columns and not _matches(n, keys.exclude)]
    notes = [f"No cell has these of conductances.shared: {listing(lacking, 30)}."] * bool(lacking)
    if widened:
        notes.append(f"The shared scale is widened to hold these: {listing(sorted(widened), 30)}.")
    return shared, notes
