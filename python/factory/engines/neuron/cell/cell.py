"""A built cell, and the names by which a recipe reaches its parts."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

from neuron import h

from factory.support.errors import FactoryError, suggest

Section = Any  # NEURON's classes have no type stubs
Segment = Any

USUAL_ARRAYS = {"somatic": "soma", "axonal": "axon", "basal": "dend", "apical": "apic"}
_SITE = re.compile(r"(\w+(?:\[\d+\])?)\s*(?:\(\s*(\d*\.?\d+)\s*\)|@\s*(\d*\.?\d+))?")


def short_name(section: Section) -> str:
    """Return `dend[3]` for `Cell[0].dend[3]`."""
    return section.name().rsplit(".", 1)[-1]


def segments_of(sections: Iterable[Section]) -> list[Segment]:
    return [segment for section in sections for segment in section]


def mechanisms_in(segment: Segment) -> list[str]:
    return [mechanism.name() for mechanism in segment]


class Cell:
    """A cell's sections in NEURON, by default all those in this process.

    A region is `all`, a section (`dend[3]`), an array of them (`dend`), one of the builder's
    `regions`, or one of Blue Brain's names for the usual arrays.
    """

    def __init__(
        self,
        regions: dict[str, list[Section]] | None = None,
        owner: object = None,
        recorded: str = "v",
        driven: str | None = None,
        sections: list[Section] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.sections = sections or list(h.allsec())
        self.owner = owner  # whatever must stay referenced for the sections to exist
        self.recorded = recorded  # the range variable that is the cell's voltage
        self.driven = driven  # the range variable that takes the stimulus, if no electrode does
        self.notes = notes  # for the user, on what only building it could show
        self.reseed: Callable[[int], None] | None = None  # generators that the model keeps itself
        self.arrays: dict[str, list[Section]] = {}
        for section in self.sections:
            self.arrays.setdefault(short_name(section).partition("[")[0], []).append(section)
        self.regions = {"all": self.sections} | self.arrays
        self.regions |= {name: members for name, members in (regions or {}).items() if members}
        for pair in USUAL_ARRAYS.items():
            for name, other in (pair, pair[::-1]):
                if other in self.regions:
                    self.regions.setdefault(name, self.regions[other])
        if dendrites := self.regions.get("basal", []) + self.regions.get("apical", []):
            self.regions.setdefault("dendritic", dendrites)

    def mechanisms(self) -> list[str]:
        """Return all inserted mechanisms and ions, in alphabetical order."""
        return sorted({name for section in self.sections for name in mechanisms_in(section(0.5))})

    def links(self) -> list[tuple[int, Segment, Segment]]:
        """Return a section's number and two neighbouring nodes. The second has their `ri`."""
        found = []
        for number, section in enumerate(self.sections):
            chain = list(section.allseg())
            if section.orientation() == 1:
                chain.reverse()
            found += [(number, near, far) for near, far in pairwise(chain)]
        return found

    def region(self, name: str) -> list[Section]:
        found = self.regions.get(name) or [s for s in self.sections if short_name(s) == name]
        if found:
            return found
        array = name.partition("[")[0]
        hint = suggest(name, self.regions)
        if array in self.arrays:
            hint = f"The last section of {array} is {short_name(self.arrays[array][-1])}."
        raise FactoryError(f"the cell has no region '{name}'. {hint}")

    def site(self, text: str) -> Segment:
        """Return the segment at `soma`, `dend[3](0.8)` or `apic@300` (µm from the soma)."""
        match = _SITE.fullmatch(text.strip())
        if not match or float(match[2] or 0) > 1:
            raise FactoryError(
                f"'{text}' is not a site. Write soma, dend[3](0.8) with a position from 0 to 1, "
                "or apic@300 with a path distance in µm."
            )
        sections = self.region(match[1])
        if match[3] is None:
            return sections[0](float(match[2] or 0.5))
        origin, wanted_um = self.region("soma")[0](0.5), float(match[3])
        covering = [
            segment
            for section in sections
            for segment in section
            if abs(h.distance(origin, segment) - wanted_um) <= section.L / section.nseg / 2 + 1e-6
        ]
        if not covering:
            raise FactoryError(f"no part of {match[1]} is {wanted_um:g} µm from the soma.")
        return max(covering, key=lambda segment: segment.diam)


def insert(section: Section, **densities: float) -> None:
    """Insert built-in channels, with their densities in pS/µm²."""
    for channel, density in densities.items():
        section.insert(channel)
        setattr(section, f"gbar_{channel}", density)
