"""What a parameter's addresses mean in a built cell."""

import re
from dataclasses import dataclass
from typing import Literal

from neuron import h

from factory.cells.live.cell import Cell, Section, Segment, mechanisms_in
from factory.cells.spec import Address, CellParameter, Density
from factory.support.errors import FactoryError, suggest

NERNST_AT_START = 32  # a bit of ion_style
_DENSITY_UNITS = re.compile(r"(?:[munp]?S|m?mho|siemens)/(?:cm|um|micron)\^?2", re.IGNORECASE)

Scope = Literal["segment", "section", "global"]


@dataclass(frozen=True)
class Target:
    """One variable that a parameter changes, under its hoc name."""

    column: int
    rule: CellParameter
    variable: str
    scope: Scope
    sections: list[Section]

    def holders(self) -> list:
        if self.scope == "segment":
            return [segment for section in self.sections for segment in section]
        return self.sections if self.scope == "section" else [h]

    def apply(self, value: float) -> None:
        for holder in self.holders():
            setattr(holder, self.variable, self.rule.applied(getattr(holder, self.variable), value))

    def neutral_value(self) -> float:
        """The parameter's value that leaves the first segment as the model has it."""
        return self.rule.neutral(getattr(self.holders()[0], self.variable))


def variables_of(mechanism: str, vartype: int) -> dict[str, str]:
    """Hoc names by plain name. `vartype`: -1 global, 0 any range variable, 1 range parameter."""
    standard, name = h.MechanismStandard(mechanism, vartype), h.ref("")
    names = {}
    for index in range(int(standard.count())):
        if standard.name(name, index) == 1:  # not an array
            names[name[0].removesuffix(f"_{mechanism}")] = name[0]
    return names


def resolve(cell: Cell, column: int, rule: CellParameter) -> list[Target]:
    """A parameter's targets. A section that two of its addresses share is changed once."""
    found: dict[tuple[str, Scope], list[Section]] = {}
    for text in rule.targets:
        address = Address.parse(text)
        try:
            variable, scope, sections = _locate(cell, address)
        except FactoryError as error:
            raise FactoryError(f"{text}: {error}") from None
        found.setdefault((variable, scope), []).extend(sections)
    return [
        Target(column, rule, variable, scope, list(dict.fromkeys(sections)))
        for (variable, scope), sections in found.items()
    ]


def _locate(cell: Cell, address: Address) -> tuple[str, Scope, list[Section]]:
    sections = cell.region(address.region)
    mechanism, name = address.mechanism, address.name
    present = {name for section in sections for name in mechanisms_in(section(0.5))}
    if mechanism is None:
        if name in ("cm", "Ra"):
            return name, "section" if name == "Ra" else "segment", sections
        owners = {v: m for m in sorted(present) for v in variables_of(m, 0).values()}
        if name not in owners:
            raise FactoryError(f"'{name}' cannot be varied. {suggest(name, ['cm', 'Ra', *owners])}")
        mechanism = owners[name]
    if mechanism not in present:
        raise FactoryError(
            f"the mechanism '{mechanism}' is not inserted in {address.region}. "
            f"{suggest(mechanism, sorted(present))}"
        )
    sections = [section for section in sections if section.has_membrane(mechanism)]
    if mechanism.endswith("_ion"):
        _check_ion(mechanism, name, sections)
    name = name.removesuffix(f"_{mechanism}")
    ranges, shared = variables_of(mechanism, 0), variables_of(mechanism, -1)
    if name in ranges:
        return ranges[name], "segment", sections
    if name not in shared:
        raise FactoryError(f"{mechanism} has no '{name}'. {suggest(name, ranges | shared)}")
    if len(sections) < sum(section.has_membrane(mechanism) for section in cell.sections):
        raise FactoryError(
            f"'{name}' is GLOBAL in {mechanism}, so it has one value in the whole cell. "
            f"Address it as all.{mechanism}.{name}, or declare it RANGE."
        )
    return shared[name], "global", sections


def _check_ion(ion: str, name: str, sections: list[Section]) -> None:
    """Refuse a variable that NEURON would overwrite as the run starts."""
    stem = ion.removesuffix("_ion")
    overwritten = {f"e{stem}": NERNST_AT_START, f"{stem}i": 4, f"{stem}o": 4}
    if any(int(h.ion_style(ion, sec=s)) & overwritten.get(name, 0) for s in sections):
        raise FactoryError(
            f"NEURON computes {name} here, because the {stem} concentration is simulated. "
            "Vary a parameter of that mechanism, or change ion_style in the model."
        )


def find_densities(cell: Cell) -> dict[str, Density]:
    """Every positive maximal conductance, by a name such as `gIhbar_Ih_dendritic`.

    A channel that both the basal and the apical dendrites have is one density.
    """
    names: list[str] = [n for n in ("somatic", "axonal", "basal", "apical") if n in cell.regions]
    covered = {section for name in names for section in cell.regions[name]}
    names += [name for name, members in cell.arrays.items() if covered.isdisjoint(members)]
    by_region = {name: _densities_in(cell.regions[name]) for name in names}
    basal, apical = by_region.get("basal", {}), by_region.get("apical", {})
    tied = [key for key in basal if key in apical or "apical" not in by_region]
    by_region["dendritic"] = {key: basal[key] for key in tied}
    return {
        f"{name}_{mechanism}_{region}": Density(f"{region}.{mechanism}.{name}", value, units)
        for region, densities in by_region.items()
        for (mechanism, name), (value, units) in densities.items()
        if region not in ("basal", "apical") or (mechanism, name) not in tied
    }


def _densities_in(sections: list[Section]) -> dict[tuple[str, str], tuple[float, str]]:
    first: dict[str, Segment] = {}
    for section in sections:
        for mechanism in mechanisms_in(section(0.5)):
            first.setdefault(mechanism, next(iter(section)))
    return {
        (mechanism, name): (getattr(segment, variable), h.units(variable).replace("mho", "S"))
        for mechanism, segment in sorted(first.items())
        for name, variable in variables_of(mechanism, 1).items()
        if _DENSITY_UNITS.fullmatch(h.units(variable)) and getattr(segment, variable) > 0
    }
