"""Which Blue Brain package each cell is a copy of. Only the chosen ones are read."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from factory.cells.formats.blue_brain import BlueBrainFormat, packages_in
from factory.cells.formats.registry import cells_at
from factory.cells.sources import CellSource
from factory.models.column.anatomy import CLASS_OF_M_TYPE, E_TYPE_COUNTS
from factory.models.column.recipe import Cells
from factory.support.errors import FactoryError, listing


def packages_by_m_type(cells: Cells, m_types: list[str]) -> dict[str, list[Path]]:
    if not cells.path:
        return {}
    found: dict[str, list[Path]] = {}
    for folder in packages_in(cells.path) or [cells.path]:
        if (m_type := folder.name.rsplit("_", 2)[0]) not in CLASS_OF_M_TYPE:
            raise _not_a_package(folder)
        found.setdefault(m_type, []).append(folder)
    if cells.missing == "refuse" and (lacking := [name for name in m_types if name not in found]):
        raise FactoryError(
            f"cell.path: {cells.path} has no package for {len(lacking)} of the {len(m_types)} cell "
            f"types: {listing(lacking, 8)}. Add them, or give "
            '`overrides={"cell.missing": "grow"}` for synthetic ones.'
        )
    return found


def read_package(folder: Path, cells: Cells) -> CellSource:
    package = cells_at(folder, cells.spec)[0]
    if not isinstance(package.format, BlueBrainFormat):
        raise _not_a_package(folder)
    return package


def deal_packages(
    folders: list[Path], cells: int, copies: int, random: np.random.RandomState
) -> list[Path]:
    """Choose one of an m-type's packages for each of its cells.

    Cells share a SIMD batch only if they share a package, so `copies` of them draw one together.
    The draws are evenly spaced, which keeps the e-types in proportion however few there are.
    """
    if not copies:
        return [folders[random.randint(len(folders))] for _ in range(cells)]
    shuffled = sorted((folders[place] for place in random.permutation(len(folders))), key=_e_type)
    e_types = list(map(_e_type, shuffled))
    counts, packages = E_TYPE_COUNTS[folders[0].name.partition("_")[0]], Counter(e_types)
    # The table leaves out the pyramids, which have one e-type in each layer.
    odds = np.cumsum([counts.get(e_type, 1) / packages[e_type] for e_type in e_types])
    draws = math.ceil(cells / copies)
    places = np.searchsorted(
        odds, (random.permutation(draws) + random.uniform()) / draws * odds[-1]
    )
    return [shuffled[places[cell // copies]] for cell in range(cells)]


def _e_type(folder: Path) -> str:
    """Return cAC, say, for L5_MC_cACint209_1."""
    return re.sub(r"(int)?\d*$", "", folder.name.split("_")[-2])


def _not_a_package(folder: Path) -> FactoryError:
    return FactoryError(
        f"cell.path: {folder} is not a Blue Brain package under its published name, such as "
        "L5_TTPC1_cADpyr232_1. The name gives the m-type."
    )
