"""Extracellular potentials in a uniform medium: geometry gives weights, and the signal is those
weights times the membrane currents. Lengths are in µm, currents in nA and potentials in mV.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from factory import _core
from factory.support.launch import available_cores

TOTAL = "total"
_WORK_PER_THREAD = 2**18  # less is done sooner than a thread starts


def line_source_weights(
    start_um: ArrayLike,
    end_um: ArrayLike,
    diameter_um: ArrayLike,
    contacts_um: ArrayLike,
    *,
    conductivity: float = 0.3,
    threads: int | None = None,
) -> np.ndarray:
    """(contacts, segments) in mV per nA: the mean of 1 / (4 π σ distance) over each segment.

    The ends are (segments, 3), and the conductivity σ is in S/m. Contacts are (contacts, 3), or
    (contacts, points, 3) to average each over its points. A contact is taken to be at least a
    segment's radius from its axis, and a segment of no length is a point source.
    """
    start, end = _points("start_um", start_um, 2), _points("end_um", end_um, 2)
    contacts = _points("contacts_um", contacts_um, 2, 3)
    diameter = _finite("diameter_um", diameter_um)
    if end.shape != start.shape or diameter.shape not in ((), (len(start),)):
        raise ValueError(
            f"start_um is {start.shape}, end_um {end.shape} and diameter_um {diameter.shape}: "
            "each needs one entry for each segment"
        )
    if (diameter < 0).any():
        raise ValueError(f"diameter_um must not be negative, but has {diameter.min():g}")
    if not 0 < conductivity < math.inf:
        raise ValueError(f"the conductivity must be above 0 S/m, but is {conductivity}")
    contacts = contacts[:, None] if contacts.ndim == 2 else contacts
    if not contacts.shape[1]:
        raise ValueError("contacts_um: each contact needs at least one point")
    count = _threads(threads, len(start) * contacts.size)
    diameter = np.broadcast_to(diameter, len(start))
    return _core.line_source_weights(start, end, diameter, contacts, conductivity, count)


def point_source_weights(
    centre_um: ArrayLike,
    diameter_um: ArrayLike,
    contacts_um: ArrayLike,
    *,
    conductivity: float = 0.3,
    threads: int | None = None,
) -> np.ndarray:
    """As `line_source_weights`, with each current leaving from one point."""
    centre = _points("centre_um", centre_um, 2)
    return line_source_weights(
        centre, centre, diameter_um, contacts_um, conductivity=conductivity, threads=threads
    )


def disc_points(
    centres_um: ArrayLike, radius_um: float, normal: ArrayLike = (0, 0, 1), count: int = 100
) -> np.ndarray:
    """(contacts, count, 3): points that stand for equal areas of a disc round each centre."""
    centres, facing = _points("centres_um", centres_um, 2), _points("normal", normal, 1)
    if not (facing.any() and 0 <= radius_um < math.inf and count >= 1):
        raise ValueError("a disc needs a normal other than 0, a radius from 0 and a count from 1")
    if not radius_um or count == 1:
        return centres[:, None]
    turns = np.arange(count) * np.pi * (3 - np.sqrt(5))  # a sunflower's
    flat = np.sqrt((np.arange(count) + 0.5) / count) * np.array([np.cos(turns), np.sin(turns)])
    across = np.cross(facing, np.eye(3)[np.abs(facing).argmin()])
    plane = np.array([across, np.cross(facing, across)])
    offsets = radius_um * flat.T @ (plane / np.linalg.norm(plane, axis=1, keepdims=True))
    return centres[:, None] + offsets - offsets.mean(axis=0)


class SegmentSum:
    """Turns blocks of membrane currents into potentials, in total and by groups, in one pass.

    `groups` maps a name to a label for each segment, such as its layer. `labels[name]` then has
    that grouping's labels, in the order of its sums.
    """

    def __init__(
        self,
        weights: ArrayLike,
        groups: Mapping[str, ArrayLike] | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        matrix = _finite("weights", weights)
        if matrix.ndim != 2:
            raise ValueError(f"weights must be (contacts, segments), but are {matrix.shape}")
        self._segments, self._threads = matrix.shape[1], threads
        self.labels: dict[str, np.ndarray] = {}
        # The kernel sums over classes: segments that are together in every grouping.
        classes, numbers = np.zeros(self._segments, np.int64), {}
        for name, labels in (groups or {}).items():
            if name == TOTAL or np.shape(labels) != (self._segments,):
                raise ValueError(
                    f"the grouping '{name}' needs a name other than '{TOTAL}', and a label for "
                    f"each of the {self._segments} segments; its shape is {np.shape(labels)}"
                )
            self.labels[name], numbers[name] = np.unique(labels, return_inverse=True)
            joint = classes * len(self.labels[name]) + numbers[name]
            classes = np.unique(joint, return_inverse=True)[1]
        members = np.unique(classes, return_index=True)[1]
        self._owners = {name: number[members] for name, number in numbers.items()}
        self._kernel = _core.SegmentSum(matrix, classes)

    def __call__(self, currents_na: ArrayLike) -> dict[str, np.ndarray]:
        """From (segments, samples): `total` as (contacts, samples), and each grouping as
        (groups, contacts, samples). Currents in float32 are read as they are, at half the cost.
        """
        currents = np.asarray(currents_na)
        if currents.ndim != 2 or len(currents) != self._segments:
            raise ValueError(
                f"currents must be ({self._segments} segments, samples), but are {currents.shape}"
            )
        kernel = self._kernel.of_floats if currents.dtype == np.float32 else self._kernel.of_doubles
        by_class = kernel(currents, _threads(self._threads, currents.size))
        sums = {TOTAL: by_class.sum(axis=0)}
        for name, owners in self._owners.items():
            sums[name] = np.zeros((len(self.labels[name]), *by_class.shape[1:]))
            for owner, part in zip(owners, by_class, strict=True):
                sums[name][owner] += part
        return sums


def _finite(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} has NaN or infinity at {place}")
    return array


def _points(name: str, values: ArrayLike, *ranks: int) -> np.ndarray:
    array = _finite(name, values)
    if array.ndim not in ranks or array.shape[-1] != 3:
        wanted = " or ".join(f"({'n, ' * (rank - 1)}3)" for rank in ranks)
        raise ValueError(f"{name} must be {wanted}, ending in x, y and z, but is {array.shape}")
    return array


def _threads(asked: int | None, work: int) -> int:
    if asked is not None and not 1 <= asked <= 4096:
        raise ValueError(f"threads must be from 1 to 4096, but is {asked}")
    return asked or min(available_cores(), 1 + work // _WORK_PER_THREAD)
