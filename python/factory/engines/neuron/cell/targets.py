"""What a parameter's addresses mean in a built cell."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

from neuron import h

from factory.cells import synapses
from factory.cells.spec import Address, CellParameter, Density
from factory.engines.neuron.cell.attributes import TracedPoint, Weight
from factory.engines.neuron.cell.cell import USUAL_ARRAYS, Cell, Section, Segment, mechanisms_in
from factory.engines.neuron.cell.electrodes import PointProcess, kind_of, point_processes
from factory.engines.neuron.cell.synapses import SynapseGroup
from factory.support.errors import FactoryError, suggest

NERNST_AT_START = 32  # a bit of ion_style
_DENSITY_UNITS = re.compile(r"(?:[munp]?S|m?mho|siemens)/(?:cm|um|micron)\^?2", re.IGNORECASE)

# "shape" is L or diam, "point" a point process's variable, and "weight" a NetCon's.
Scope = Literal["segment", "section", "global", "shape", "point", "weight"]
_OF_EVERY_SECTION: dict[str, Scope] = dict(cm="segment", Ra="section", L="shape", diam="shape")


@dataclass(frozen=True)
class Target:
    """One variable that a parameter changes, under its hoc name."""

    column: int
    rule: CellParameter
    variable: str
    scope: Scope
    places: Sequence[Any]  # sections; or point processes, or NetCons, by the scope

    def holders(self) -> list:
        """Return the objects that have the variable as an attribute."""
        if self.scope == "global":
            return [h]
        if self.scope == "weight":
            return [Weight(connection) for connection in self.places]
        if self.scope == "segment":
            return [segment for section in self.places for segment in section]
        if self.variable == "diam":
            traced = ([TracedPoint(s, i) for i in range(s.n3d())] or list(s) for s in self.places)
            return [holder for of_a_section in traced for holder in of_a_section]
        return list(self.places)

    def neutral_value(self) -> float:
        """Return the parameter's value that leaves the first segment unchanged."""
        return self.rule.neutral(getattr(self.holders()[0], self.variable))


def apply_row(targets: Sequence[Target], row: Sequence[float]) -> None:
    """Give the cell a row's parameters. An empty row leaves it as it is."""
    for target in targets if row else ():
        name, value = target.variable, row[target.column]
        for holder in target.holders():
            setattr(holder, name, target.rule.applied(getattr(holder, name), value))


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Start the message of any error in the block with the recipe's key or address."""
    try:
        yield
    except FactoryError as error:
        raise FactoryError(f"{key}: {error}") from None


def declared_in(mechanism: str, vartype: int) -> list[tuple[str, int]]:
    """Return hoc names and sizes: of globals (-1), range variables (0) or parameters (1)."""
    # NEURON's own 0 includes POINTERs, which may lead nowhere. Only that lists an ion's variables.
    if vartype == 0 and not mechanism.endswith("_ion"):
        return [item for part in (1, 2, 3) for item in declared_in(mechanism, part)]
    standard, name, found = h.MechanismStandard(mechanism, vartype), h.ref(""), []
    for index in range(int(standard.count())):
        size = int(standard.name(name, index))
        found.append((name[0], size))
    return found


def variables_of(mechanism: str, vartype: int) -> dict[str, str]:
    """Return hoc names by plain name, without the arrays."""
    declared = declared_in(mechanism, vartype)
    return {name.removesuffix(f"_{mechanism}"): name for name, size in declared if size == 1}


def resolve(
    cell: Cell, groups: Mapping[str, SynapseGroup], column: int, rule: CellParameter
) -> list[Target]:
    """Return a parameter's targets. A place that two addresses share is changed once."""
    found: dict[tuple[str, Scope], Target] = {}
    for text in rule.targets:
        address = Address.parse(text)
        with blaming(text):
            if groups and address.region == synapses.REGION:
                variable, scope, places = _locate_in_group(groups, address)
            else:
                variable, scope, places = _locate(cell, groups, address)
        if scope == "shape" and min(rule.applied(1, rule.low), rule.applied(1, rule.high)) <= 0:
            raise FactoryError(f"{text}: a length or a diameter needs a range above 0.")
        earlier = found.get((variable, scope), Target(column, rule, variable, scope, []))
        found[variable, scope] = replace(
            earlier, places=[*dict.fromkeys([*earlier.places, *places])]
        )
    return list(found.values())


def _locate_in_group(
    groups: Mapping[str, SynapseGroup], address: Address
) -> tuple[str, Scope, list]:
    if address.mechanism is None or address.mechanism not in groups:
        hint = suggest(address.mechanism or address.name, groups)
        raise FactoryError(f"write synapses.GROUP.KEY, with one of the recipe's groups. {hint}")
    if address.name not in synapses.VARIABLES:
        hint = suggest(address.name, synapses.VARIABLES)
        raise FactoryError(f"'{address.name}' cannot be varied. {hint}")
    group = groups[address.mechanism]
    if address.name == "weight":
        return "weight", "weight", group.connections
    return synapses.VARIABLES[address.name], "point", group.processes


def _locate(
    cell: Cell, groups: Mapping[str, SynapseGroup], address: Address
) -> tuple[str, Scope, list]:
    sections = cell.region(address.region)
    mechanism, name = address.mechanism, address.name
    present = {name for section in sections for name in mechanisms_in(section(0.5))}
    if mechanism is None:
        if name in _OF_EVERY_SECTION:
            return name, _OF_EVERY_SECTION[name], sections
        owners = {v: m for m in sorted(present) for v in variables_of(m, 0).values()}
        if name not in owners:
            hint = suggest(name, [*_OF_EVERY_SECTION, *owners])
            raise FactoryError(f"'{name}' cannot be varied. {hint}")
        mechanism = owners[name]
    if mechanism not in present:
        of_the_recipe = {process for group in groups.values() for process in group.processes}
        own = [process for process in point_processes(cell) if process not in of_the_recipe]
        return _locate_in_points(own, set(sections), address, present)
    sections = [section for section in sections if section.has_membrane(mechanism)]
    if mechanism.endswith("_ion"):
        _check_ion(mechanism, name, sections)
    name = name.removesuffix(f"_{mechanism}")
    is_everywhere = len(sections) == sum(s.has_membrane(mechanism) for s in cell.sections)
    variable, is_global = _find_variable(mechanism, name, is_everywhere)
    return variable, "global" if is_global else "segment", sections


def _locate_in_points(
    processes: list[PointProcess], sections: set[Section], address: Address, inserted: set[str]
) -> tuple[str, Scope, list]:
    kind, near = address.mechanism or "", [p for p in processes if p.get_segment().sec in sections]
    chosen = [process for process in near if kind_of(process) == kind]
    if not chosen:
        hint = suggest(kind, sorted(inserted | set(map(kind_of, near))))
        raise FactoryError(f"the mechanism '{kind}' is not inserted in {address.region}. {hint}")
    if address.name == "weight" and "weight" not in variables_of(kind, 0):
        targets = set(chosen)
        if connections := [each for each in h.List("NetCon") if each.syn() in targets]:
            return "weight", "weight", connections
        raise FactoryError(f"no NetCon leads to a {kind} in {address.region}.")
    is_everywhere = len(chosen) == sum(kind_of(process) == kind for process in processes)
    variable, is_global = _find_variable(kind, address.name, is_everywhere)
    return variable, "global" if is_global else "point", chosen


def _find_variable(mechanism: str, name: str, is_everywhere: bool) -> tuple[str, bool]:
    """Return the variable's hoc name, and whether it is GLOBAL."""
    ranges, shared = variables_of(mechanism, 0), variables_of(mechanism, -1)
    if name in ranges:
        return ranges[name], False
    if name not in shared:
        raise FactoryError(f"{mechanism} has no '{name}'. {suggest(name, ranges | shared)}")
    if not is_everywhere:
        raise FactoryError(
            f"'{name}' is GLOBAL in {mechanism}, so it has one value in the whole cell. "
            f"Address it as all.{mechanism}.{name}, or declare it RANGE."
        )
    return shared[name], True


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
    """Return every positive maximal conductance, by a name such as `gIhbar_Ih_dendritic`.

    A channel that both the basal and the apical dendrites have is one density.
    """
    names: list[str] = [n for n in USUAL_ARRAYS if n in cell.regions]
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
