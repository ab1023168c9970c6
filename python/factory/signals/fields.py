"""Extracellular potentials in a uniform medium: geometry gives weights, and the signal is those
weights times the membrane currents. Lengths are in µm, currents in nA and potentials in mV.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from factory import _core
from factory.parallel.launch import available_cores
from factory.support.arguments import (
    finite_array,
    mapping,
    number,
    optional,
    real_array,
    whole_number,
)
from factory.support.errors import BadValue
from factory.support.public_calls import public_class

TOTAL = "total"
_MOST_POINTS, _MOST_THREADS = 10**6, 4096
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
    """Return each segment's mean of 1 / (4 π σ distance): (contacts, segments) in mV per nA.

    A contact is at least a segment's radius from its axis. A segment of no length is a point.

    Args:
        start_um: (segments, 3).
        end_um: (segments, 3).
        diameter_um: (segments), or one for all.
        contacts_um: (contacts, 3), or (contacts, points, 3) to average over points.
        conductivity: σ, in S/m.
        threads: By default chosen by the size.

    Examples:
        >>> factory.signals.line_source_weights([[0, 0, 0]], [[0, 0, 10]], 1, [[50, 0, 5]]).round(4)
        array([[0.0053]])
    """
    start, end = _points("start_um", start_um, 2), _points("end_um", end_um, 2)
    contacts = _points("contacts_um", contacts_um, 2, 3)
    diameter = finite_array(diameter_um, "diameter_um")
    if end.shape != start.shape or diameter.shape not in ((), (len(start),)):
        raise BadValue(
            f"start_um is {start.shape}, end_um {end.shape} and diameter_um {diameter.shape}: "
            "each needs one entry for each segment"
        )
    if (diameter < 0).any():
        raise BadValue(f"diameter_um must not be negative, but has {diameter.min():g}")
    if (conductivity := number(conductivity, "conductivity")) <= 0:
        raise BadValue(f"the conductivity must be above 0 S/m, but is {conductivity}")
    contacts = contacts[:, None] if contacts.ndim == 2 else contacts
    if not contacts.shape[1]:
        raise BadValue("contacts_um: each contact needs at least one point")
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
    """Return the weights (contacts, segments), in mV per nA, of point sources.

    `centre_um` is (segments, 3). The other arguments are those of `line_source_weights`.

    Examples:
        >>> factory.signals.point_source_weights([[0, 0, 0]], 1, [[50, 0, 0]]).round(4)
        array([[0.0053]])
    """
    centre = _points("centre_um", centre_um, 2)
    return line_source_weights(
        centre, centre, diameter_um, contacts_um, conductivity=conductivity, threads=threads
    )


def disc_points(
    centres_um: ArrayLike, radius_um: float, normal: ArrayLike = (0, 0, 1), count: int = 100
) -> np.ndarray:
    """Return (contacts, `count`, 3) points that stand for equal areas of a disc at each centre.

    `centres_um` is (contacts, 3). Every disc has `radius_um`, and faces along `normal`.

    Examples:
        >>> factory.signals.disc_points([[0, 0, 1000]], radius_um=20, count=50).shape
        (1, 50, 3)
    """
    centres, facing = _points("centres_um", centres_um, 2), _points("normal", normal, 1)
    radius_um, count = number(radius_um, "radius_um"), whole_number(count, "count", 1, _MOST_POINTS)
    if not facing.any() or radius_um < 0:
        raise BadValue("a disc needs a normal other than 0, and a radius from 0")
    if not radius_um or count == 1:
        return centres[:, None]
    turns = np.arange(count) * np.pi * (3 - np.sqrt(5))  # a sunflower's
    flat = np.sqrt((np.arange(count) + 0.5) / count) * np.array([np.cos(turns), np.sin(turns)])
    across = np.cross(facing, np.eye(3)[np.abs(facing).argmin()])
    plane = np.array([across, np.cross(facing, across)])
    offsets = radius_um * flat.T @ (plane / np.linalg.norm(plane, axis=1, keepdims=True))
    return centres[:, None] + offsets - offsets.mean(axis=0)


@public_class
class SegmentSum:
    """A sum of membrane currents into potentials, in total and by groups, in one pass.

    `groups` maps a name to a label for each segment, such as its layer. `labels[name]` then has
    that grouping's labels, in the order of its sums.

    `weights` is (contacts, segments) in mV per nA. `threads` is by default chosen by the size,
    and changes only the rounding.

    Examples:
        >>> add = factory.signals.SegmentSum([[1.0, 2.0, 4.0]], {"layer": ["L4", "L5", "L5"]})
        >>> sums_mv = add(np.ones((3, 1)))
        >>> sums_mv["total"].tolist(), sums_mv["layer"].tolist()
        ([[7.0]], [[[1.0]], [[6.0]]])
    """

    def __init__(
        self,
        weights: ArrayLike,
        groups: Mapping[str, ArrayLike] | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        matrix = finite_array(weights, "weights")
        if matrix.ndim != 2:
            raise BadValue(f"weights must be (contacts, segments), but are {matrix.shape}")
        self._segments, self._threads = matrix.shape[1], threads
        self.labels: dict[str, np.ndarray] = {}
        # The kernel sums over classes: segments that are together in every grouping.
        classes, numbers = np.zeros(self._segments, np.int64), {}
        for name, labels in mapping(groups, "groups").items():
            if name == TOTAL or np.shape(labels) != (self._segments,):
                raise BadValue(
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
        """Sum `currents_na` (segments, samples). Those in float32 take half the time.

        The result's `total` is (contacts, samples), and each grouping (groups, contacts, samples).
        """
        currents = real_array(currents_na, "currents_na")
        if currents.ndim != 2 or len(currents) != self._segments:
            raise BadValue(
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


def _points(name: str, values: ArrayLike, *ranks: int) -> np.ndarray:
    array = finite_array(values, name)
    if array.ndim not in ranks or array.shape[-1] != 3:
        wanted = " or ".join(f"({'n, ' * (rank - 1)}3)" for rank in ranks)
        raise BadValue(f"{name} must be {wanted}, ending in x, y and z, but is {array.shape}")
    return array


def _threads(asked: int | None, work: int) -> int:
    asked = optional(whole_number, asked, "threads", 1, _MOST_THREADS)
    return asked or min(available_cores(), 1 + work // _WORK_PER_THREAD)
