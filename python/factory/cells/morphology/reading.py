"""Reading a morphology's file, whatever its format."""

from pathlib import Path

import numpy as np

from factory.cells.morphology import Morphology
from factory.cells.morphology.asc import read_asc
from factory.cells.morphology.swc import read_swc
from factory.support.errors import FactoryError

MORPHOLOGY_READERS = {".swc": read_swc, ".asc": read_asc}
MAX_SOMA_RADIUS_UM = 500


def read_morphology(path: Path) -> Morphology:
    """Read a shape, and refuse one that would simulate without complaint, but not as a neuron."""
    reader = MORPHOLOGY_READERS.get(path.suffix.lower())
    if not reader:
        raise FactoryError(f"{path} is not a morphology: its name must end in .swc or .asc.")
    morphology = reader(path)
    if morphology.soma_radius_um > MAX_SOMA_RADIUS_UM:
        raise FactoryError(
            f"{path} is implausibly large: its soma has a radius of "
            f"{morphology.soma_radius_um:,.0f}, and the limit is {MAX_SOMA_RADIUS_UM} µm. "
            "If its units are nanometres, divide the coordinates and radii by 1000."
        )
    points = np.concatenate([np.empty((0, 4))] + [b.points_um for b in morphology.branches])
    thin = points[points[:, 3] <= 0]
    if len(thin):
        x, y, z, _ = thin[0]
        raise FactoryError(
            f"{path} has neurite points with a zero or negative radius, the first at "
            f"({x:g}, {y:g}, {z:g}). No current can pass them: give each point a radius in µm."
        )
    if not morphology.soma_area_um2 > 0:
        raise FactoryError(f"{path} has a soma with zero radius. Give it a radius in µm.")
    return morphology
