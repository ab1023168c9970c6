"""A dataset's columns: the recipe's own parameters, then the conductances found in its cells."""

from fnmatch import fnmatchcase

from factory.cells.spec import CellParameter, Conductances, Density
from factory.models.interface import Parameter
from factory.support.errors import FactoryError, suggest


def conductance_rules(
    densities: dict[str, Density], keys: Conductances, relative: bool
) -> dict[str, CellParameter]:
    """A parameter for each density.

    With one cell it is the density in the region's first segment. Several cells have no range in
    common, so there it is `relative`: a factor on each cell's own density.
    """
    rules = {}
    for name, density in densities.items():
        excluded = any(fnmatchcase(name, pattern) for pattern in keys.exclude)
        if excluded or (".pas." in density.address and not keys.leak):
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
        )
    return rules


def check_exclusions(keys: Conductances, found: set[str]) -> None:
    for pattern in keys.exclude:
        if not any(fnmatchcase(name, pattern) for name in found):
            raise FactoryError(
                f"conductances.exclude: '{pattern}' matches no conductance. "
                f"{suggest(pattern, sorted(found))}"
            )


def as_parameter(name: str, rule: CellParameter, neutral: float) -> Parameter:
    base = neutral if rule.base is None else rule.base
    return Parameter(name, rule.units, rule.low, rule.high, base, rule.prior)
