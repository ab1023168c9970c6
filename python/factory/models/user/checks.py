"""Whether what a user's code returned is what its design promises."""

import numpy as np

from factory.models.interface import Batch, Design, Signal, Status
from factory.support.errors import listing

_SMALLEST = float(np.finfo(np.float32).smallest_normal)


def layout_fault(design: Design, batch: Batch, rows: int) -> str:
    """Say what is wrong with the names and shapes of a batch, if anything is."""
    groups: dict[str, tuple[dict[str, np.ndarray], dict[str, tuple[int, ...]]]] = {
        "signal": (batch.signals, {s.name: (len(s.channels), s.samples) for s in design.signals}),
        "summary": (batch.summaries, {name: (n,) for name, n in design.summaries.items()}),
        "array": (batch.arrays, {array.name: tuple(array.shape) for array in design.arrays}),
    }
    for role, (found, shapes) in groups.items():
        if found.keys() != shapes.keys():
            given = listing(found) or "none"
            return f"each row needs the {role} {listing(shapes) or 'none'}, but this has {given}"
        for name, shape in shapes.items():
            if np.shape(found[name]) != (rows, *shape):
                return (
                    f"{name} changed its shape: it is {np.shape(found[name])[1:]}, and all rows "
                    f"must be {shape}"
                )
    known = np.isin(batch.status, [Status.ACCEPTED, Status.REJECTED, Status.FAILED])
    if len(batch.reasons) != rows or known.shape != (rows,) or not known.all():
        return "the batch needs a status and a reason for each row; start from Batch.empty"
    return ""


def value_fault(signal: Signal, values: np.ndarray) -> str:
    """Say what keeps one row's (channels, samples) from being stored, if anything does."""
    sizes = np.abs(values).max(axis=1)
    if not np.isfinite(sizes).all():
        sample = np.isfinite(values).all(axis=0).argmin()
        what = "NaN" if np.isnan(values[:, sample]).any() else "infinite"
        return f"{signal.name} is {what} at {signal.time_ms[sample]:g} ms"
    if sizes.max() > signal.limit:
        return f"diverged: {signal.name} goes beyond its limit of {signal.limit:.3g}"
    if ((sizes > 0) & (sizes < _SMALLEST)).any():
        return f"{signal.name} is all below {_SMALLEST:.1g}, too small to store; use smaller units"
    return ""
