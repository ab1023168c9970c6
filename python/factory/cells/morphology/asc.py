"""Neurolucida ASC files, parsed by MorphIO."""

import re
from pathlib import Path

import morphio
import numpy as np

from factory.cells.morphology import Branch, Morphology, side_area_um2
from factory.support.errors import FactoryError
from factory.support.files import read_text

_SOMA_SLICES = 21


def read_asc(path: Path) -> Morphology:
    text = read_text(path).encode("ascii", errors="replace").decode()
    try:
        parsed = morphio.Morphology(text, "asc", warning_handler=morphio.WarningHandlerCollector())
    except morphio.MorphioError as error:
        detail = " ".join(re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split())
        detail = re.sub(r"\$STRING\$:(\d+):error", r"line \1:", detail)
        raise FactoryError(
            f"{path} cannot be read as Neurolucida ASC: {detail} "
            "The file must be whole, and draw the soma as one (CellBody) contour."
        ) from None
    outline_um = np.asarray(parsed.soma.points, float)
    if len(outline_um) < 3:
        raise FactoryError(f"{path} has no soma. Draw it as one closed (CellBody) contour.")
    branches: list[Branch] = []
    ends: dict[int, int] = {}  # for each of MorphIO's sections, the branch its children hang from
    for section in parsed.iter():
        parent = -1 if section.is_root else ends[section.parent.id]
        points_um = np.column_stack([section.points, section.diameters]).astype(float)
        branch = Branch(points_um, parent, int(section.type))
        if branch.length_um > 0:
            branches.append(branch)
            parent = len(branches) - 1
        ends[section.id] = parent
    return Morphology(outline_um.mean(axis=0), _revolved_area_um2(outline_um), branches)


def _revolved_area_um2(outline_um: np.ndarray) -> float:
    """Turn the outline about its long axis, as NEURON's importer does to size a soma."""
    closed = np.vstack([outline_um, outline_um[:1]])
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1)))
    even = np.linspace(0, arc[-1], 2000)
    dense = np.column_stack([np.interp(even, arc, column) for column in closed.T])
    dense -= dense.mean(axis=0)
    along, across, _ = (dense @ np.linalg.svd(dense, full_matrices=False)[2].T).T
    stations = np.linspace(along.min(), along.max(), _SOMA_SLICES + 2)[1:-1]
    points_um = np.zeros((_SOMA_SLICES, 4))
    for point, station in zip(points_um, stations, strict=True):
        crossings = across[:-1][np.diff(along > station)]
        point[0], point[3] = station, np.ptp(crossings) if len(crossings) else 0
    return side_area_um2(points_um)
