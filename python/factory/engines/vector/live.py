"""What only the running NEURON knows about a mechanism."""

from collections.abc import Callable
from itertools import islice, pairwise

import numpy as np
from neuron import h

from factory.engines.vector.nmodl import Mechanism

Point = tuple[float, float]

_MOST_CORNERS = 2000
_TOLERANCE = 1e-10  # of a table's largest value
_FAR = 1e12


def is_in_several_segments(mechanism: Mechanism) -> bool:
    segments = (s for sec in h.allsec() if sec.has_membrane(mechanism.name) for s in sec)
    return len(list(islice(segments, 2))) > 1


def read_function_table(mechanism: Mechanism, name: str) -> list[Point]:
    """The corners of a FUNCTION_TABLE, which is straight between them and level beyond.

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
    """Points that close in on each corner between two others."""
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
    """The ends, and the points without which a line would miss the others (Douglas-Peucker)."""
    kept, pending = {0, len(points) - 1}, [(0, len(points) - 1)]
    while pending:
        first, last = pending.pop()
        x, y = points[first : last + 1].T
        misses = np.abs(y - np.interp(x, x[[0, -1]], y[[0, -1]]))
        if misses.max() > tolerance:
            kept.add(worst := first + int(misses.argmax()))
            pending += [(first, worst), (worst, last)]
    return [(x, y) for x, y in points[sorted(kept)].tolist()]
