"""Slopes by finite differences."""

from collections.abc import Callable, Sequence

import numpy as np


def measure_slopes(
    evaluate: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    step: float,
    free: Sequence[int] | np.ndarray | slice = slice(None),
    central: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values (points, ...) and their slopes (points, free dimensions, ...).

    Args:
        evaluate: Gives an array of floats for each row of coordinates. It is called once, with each
            point followed by its neighbours.
        points: The coordinates, as (points, dimensions).
        step: The distance to a neighbour. It is taken towards 0, and so stays within -1 to 1.
        free: The dimensions to measure along, as indices or a mask.
        central: Whether to step both ways, which is more exact and costs twice as much.
    """
    steps = np.where((points[:, free] > 0) & (not central), -step, step)
    offsets, count = steps[..., None] * np.eye(points.shape[1])[free], steps.shape[1]
    centres = points[:, None]
    rows = np.hstack([centres, centres + offsets, *([centres - offsets] if central else [])])
    found = evaluate(np.vstack(list(rows)))
    found = found.reshape(*rows.shape[:2], *found.shape[1:])
    here, ahead, behind = np.split(found, [1, 1 + count], axis=1)
    changes = (ahead - behind) / 2 if central else ahead - here
    return here[:, 0], (changes.T / steps.T.astype(found.dtype)).T
