"""What only the running NEURON knows about a mechanism."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from neuron import h

from factory.cells.mechanisms import Library
from factory.engines.interface import Unsupported
from factory.engines.neuron.translator.nmodl import Mechanism, names_in, parse_mechanism
from factory.engines.neuron.translator.random_code import Draw, identify, is_random_c

Point = tuple[float, float]

_MOST_CORNERS = 2000
_TOLERANCE = 1e-10  # of a table's largest value
_FAR = 1e12


class LiveMechanism:
    """A mechanism's file, and the answers that only calling it can give."""

    def __init__(self, mechanism: Mechanism) -> None:
        self.mechanism = mechanism
        self.function_table = cache(lambda name: read_function_table(mechanism, name))
        self.random_function = cache(self._identify)
        self.has_drawn = False  # whether the translation has met a random number in it

    @cached_property
    def instances(self) -> list[Any]:
        """Its point processes, or its part in each segment."""
        name = self.mechanism.name
        if self.mechanism.is_point_process:
            return [process for process in h.List(name) if process.has_loc()]
        sections = (section for section in h.allsec() if section.has_membrane(name))
        return [getattr(segment, name) for section in sections for segment in section]

    @cached_property
    def named(self) -> set[str]:
        """The variables and functions in its NMODL code."""
        mechanism = self.mechanism
        blocks = [*mechanism.initial, *mechanism.breakpoint, mechanism.net_receive]
        blocks += [*mechanism.routines.values(), *(block for _, block in mechanism.hooks)]
        return set().union(*map(names_in, blocks))

    @cached_property
    def used_pointers(self) -> list[str]:
        """The POINTERs, without those through which only C reaches a generator."""
        return [name for name in self.mechanism.pointers if name in self.named]

    @property
    def may_act(self) -> bool:
        """Whether it can change the cell other than by sending events."""
        return bool(self.mechanism.currents or self.mechanism.writes or self.used_pointers)

    @property
    def needs_membrane(self) -> bool:
        mechanism = self.mechanism
        return bool(mechanism.reads or mechanism.writes or {"area", "diam"} & self.named)

    @cached_property
    def sends_at_start(self) -> bool:
        """Whether INITIAL may call net_send, by itself or through a procedure."""
        blocks = [*self.mechanism.initial, *self.mechanism.routines.values()]
        return any("net_send" in names_in(block) for block in blocks)

    def _identify(self, function: str) -> Draw | None:
        """Return what a function draws, if it is C code that draws random numbers."""
        if not is_random_c(self.mechanism, function):
            return None
        found = identify(
            [getattr(instance, function) for instance in self.instances],
            len(self.mechanism.routines[function].parameters),
        )
        if not found:
            raise self.mechanism.unsupported(
                f"the C code of {function}(), whose random numbers are not uniform, normal, "
                "exponential or binomial,"
            )
        return found


@cache
def live_mechanism(name: str, library: Library | None) -> LiveMechanism:
    if name == "extracellular":
        raise Unsupported("NEURON's extracellular mechanism, which adds layers to the cable")
    if not (code := code_of(name, library)):
        raise Unsupported(f"the mechanism {name}, whose .mod file is not among the cell's")
    path = library.sources().get(name) if library else None
    constants = library.constants(path) if library and path else {}
    return LiveMechanism(parse_mechanism(name, code, constants))


@cache
def code_of(name: str, library: Library | None) -> str:
    """Return a mechanism's .mod text. NEURON holds that of most of its own."""
    path = library.sources().get(name) if library else None
    return path.read_text() if path else _selected(name).code()


@cache
def rank_of(name: str) -> int:
    """Return a mechanism's place in the order in which NEURON runs them."""
    return int(_selected(name).internal_type())


def _selected(name: str) -> Any:
    found = h.ref("")
    for of_points in (0, 1):
        types = h.MechanismType(of_points)
        types.select(name)
        types.selected(found)
        if found[0] == name:
            break
    return types


def read_function_table(mechanism: Mechanism, name: str) -> list[Point]:
    """Return the corners of a FUNCTION_TABLE, which is straight between them and level beyond.

    NEURON does not show the arrays that hoc gave it, so the corners are found from its values: at
    every number in a rising Vector, on a grid for voltages, and on one for any other magnitude.
    """
    function = getattr(h, f"{name}_{mechanism.name}")
    try:
        function(0)
    except RuntimeError:
        raise mechanism.unsupported(f"the FUNCTION_TABLE {name} without its values") from None
    magnitudes = np.geomspace(1 / _FAR, _FAR, 5000)
    grids = [magnitudes, -magnitudes, np.linspace(-200, 200, 8001)]
    for vector in h.List("Vector"):
        if 1 < len(vector) <= 10 * _MOST_CORNERS and (np.diff(vector.as_numpy()) >= 0).all():
            grids.append(vector.as_numpy())
    points = [(x, function(x)) for x in np.unique(np.concatenate(grids)).tolist() if abs(x) <= _FAR]
    if not np.isfinite(points).all():
        raise mechanism.unsupported(f"the FUNCTION_TABLE {name} with values that are not finite")
    tolerance = _TOLERANCE * max(abs(y) for _, y in points)
    points += [p for a, b in pairwise(points) for p in _around_corners(function, a, b, tolerance)]
    corners = _corners(np.array(sorted(points)), 4 * tolerance)
    if len(corners) > _MOST_CORNERS:
        raise mechanism.unsupported(f"the FUNCTION_TABLE {name} of over {_MOST_CORNERS} points")
    return corners[1:-1] or corners[:1]


def _around_corners(
    function: Callable[[float], float], left: Point, right: Point, tolerance: float
) -> list[Point]:
    """Return points that close in on each corner between two others."""
    share = 0.47  # off the middle, where two opposite corners would hide each other
    x = left[0] + share * (right[0] - left[0])
    if right[0] - left[0] <= 1e-13 * max(abs(x), 1 / _FAR):
        return []
    inner = x, function(x)
    if abs(inner[1] - left[1] - share * (right[1] - left[1])) <= tolerance:
        return []
    before = _around_corners(function, left, inner, tolerance)
    return [*before, inner, *_around_corners(function, inner, right, tolerance)]


def _corners(points: np.ndarray, tolerance: float) -> list[Point]:
    """Keep the ends, and the points that a line would otherwise miss (Douglas-Peucker)."""
    kept, pending = {0, len(points) - 1}, [(0, len(points) - 1)]
    while pending:
        first, last = pending.pop()
        x, y = points[first : last + 1].T
        misses = np.abs(y - np.interp(x, x[[0, -1]], y[[0, -1]]))
        if misses.max() > tolerance:
            kept.add(worst := first + int(misses.argmax()))
            pending += [(first, worst), (worst, last)]
    return [(x, y) for x, y in points[sorted(kept)].tolist()]
