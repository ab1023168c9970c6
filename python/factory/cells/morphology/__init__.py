"""A neuron's shape. The files beside this one read, grow and draw it."""

from dataclasses import dataclass, replace

import numpy as np

AXON, BASAL, APICAL = 2, 3, 4  # the SWC type numbers


@dataclass(frozen=True)
class Branch:
    """An unbranched stretch of neurite."""

    points_um: np.ndarray  # (n, 4): x, y, z, diameter
    parent: int  # an earlier branch, or -1 for the soma
    type: int

    @property
    def length_um(self) -> float:
        return float(_steps_um(self.points_um).sum())


@dataclass(frozen=True)
class Morphology:
    soma_centre_um: np.ndarray
    soma_area_um2: float
    branches: list[Branch]

    @property
    def length_um(self) -> float:
        return sum(branch.length_um for branch in self.branches)

    @property
    def area_um2(self) -> float:
        return self.soma_area_um2 + sum(side_area_um2(b.points_um) for b in self.branches)

    @property
    def soma_radius_um(self) -> float:
        """The radius of a sphere with the soma's area."""
        return float(np.sqrt(self.soma_area_um2 / (4 * np.pi)))


@dataclass(frozen=True)
class Segments:
    """A cell's compartments as straight lines."""

    start_um: np.ndarray  # (segments, 3)
    end_um: np.ndarray
    diameter_um: np.ndarray
    area_um2: np.ndarray

    @property
    def middle_um(self) -> np.ndarray:
        return (self.start_um + self.end_um) / 2

    def moved(self, shift_um: np.ndarray) -> "Segments":
        return replace(self, start_um=self.start_um + shift_um, end_um=self.end_um + shift_um)

    def turned(self, rotation: np.ndarray) -> "Segments":
        return replace(self, start_um=self.start_um @ rotation.T, end_um=self.end_um @ rotation.T)


def _steps_um(points_um: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(points_um[:, :3], axis=0), axis=1)


def side_area_um2(points_um: np.ndarray) -> float:
    """Return the area of the truncated cones between the points, without their ends."""
    radii = points_um[:, 3] / 2
    slants = np.hypot(_steps_um(points_um), np.diff(radii))
    return float(np.pi * np.sum((radii[1:] + radii[:-1]) * slants))
