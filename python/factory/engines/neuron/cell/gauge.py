"""Every variable of a live cell at once, under the names that the translator uses."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from neuron import h

from factory.engines.neuron.cell.cell import Cell, mechanisms_in, segments_of
from factory.engines.neuron.cell.electrodes import is_silent, kind_of, point_processes
from factory.engines.neuron.cell.pointers import Pointers
from factory.engines.neuron.cell.targets import declared_in

# By name: a value for each segment, or NaN where it has none. A name that ends in POINT has one
# for each of the cell's point processes.
Values = dict[str, np.ndarray]
POINT = "#"


def references(holder: Any, mechanism: str, vartype: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield a mechanism's variables in a segment or point process, or with -1 its globals.

    Their names end in the mechanism's. Each element of an array has one, such as `ca[2]_shells`.
    """
    for hoc_name, size in _declared(mechanism, vartype):
        plain = hoc_name.removesuffix(f"_{mechanism}")
        if size == 1:
            name = hoc_name if mechanism.endswith("_ion") else f"{plain}_{mechanism}"
            yield name, getattr(holder, f"_ref_{hoc_name}")
            continue
        is_segment = holder is not h and plain != hoc_name
        owner, attribute = (getattr(holder, mechanism), plain) if is_segment else (holder, hoc_name)
        array = getattr(owner, f"_ref_{attribute}")
        yield from ((f"{plain}[{index}]_{mechanism}", array[index]) for index in range(size))


@cache
def _declared(mechanism: str, vartype: int) -> list[tuple[str, int]]:
    # Only NEURON runs `extracellular`, whose arrays are of a kind of their own.
    return [] if mechanism == "extracellular" else declared_in(mechanism, vartype)


class Gauge:
    def __init__(self, cell: Cell, with_shape: bool) -> None:
        """`with_shape` adds the areas, which take longer to read."""
        self._cell, self._with_shape = cell, with_shape
        self._segments = segments_of(cell.sections)
        everywhere = list(range(len(self._segments)))
        found: dict[str, tuple[list[int], list[Any]]] = {"celsius": (everywhere, [h._ref_celsius])}
        for mechanism in {*cell.mechanisms(), *map(kind_of, point_processes(cell))}:
            found |= {name: (everywhere, [one]) for name, one in references(h, mechanism, -1)}
        for place, segment in enumerate(self._segments):
            own = [(name, getattr(segment, f"_ref_{name}")) for name in ("v", "cm", "diam")]
            own += [item for name in mechanisms_in(segment) for item in references(segment, name)]
            for name, reference in own:
                places, listed = found.setdefault(name, ([], []))
                places.append(place)
                listed.append(reference)
        self._pointers = Pointers([each for _, listed in found.values() for each in listed])
        self._columns, first = dict[str, tuple[slice, np.ndarray]](), 0
        for name, (places, listed) in found.items():
            self._columns[name] = slice(first, first := first + len(listed)), np.array(places)

    def read(self) -> Values:
        values = self._pointers.read()
        found = {name: np.full(len(self._segments), np.nan) for name in self._columns}
        for name, (own, places) in self._columns.items():
            found[name][places] = values[own]
        if self._with_shape:
            found["area"] = np.array([segment.area() for segment in self._segments])
        # These are looked for anew. To hold them would keep alive any that an init() replaces.
        processes = point_processes(self._cell)
        for place, process in enumerate(processes):
            for name, reference in (
                () if is_silent(process) else references(process, kind_of(process))
            ):
                if name + POINT not in found:
                    found[name + POINT] = np.full(len(processes), np.nan)
                found[name + POINT][place] = reference[0]
        return found


def differing(one: Values, other: Values) -> set[str]:
    same = {
        n for n in one.keys() & other.keys() if np.array_equal(one[n], other[n], equal_nan=True)
    }
    return {*one, *other} - same
