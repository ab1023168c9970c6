"""Positions and connections from the HDF5 circuit files of the Blue Brain NMC portal."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from factory.models.column.anatomy import CLASS_OF_M_TYPE, HEIGHT_UM
from factory.support.errors import FactoryError, suggest

MAX_CELLS = 200_000
_MARGIN_UM = 200
_LAYOUT = (
    "It needs populations/M-TYPE/locations and connectivity/PRE/POST/cMat, as the portal's have."
)


def read_locations(path: Path) -> dict[str, np.ndarray]:
    """Return each m-type's x and y from the column's axis, and depth, in µm."""
    found: dict[str, np.ndarray] = {}
    with _opened(path) as file:
        for name in _member(path, file, "populations", h5py.Group):
            if name not in CLASS_OF_M_TYPE:
                raise FactoryError(
                    f"{path}: populations/{name} is no m-type. {suggest(name, CLASS_OF_M_TYPE)}"
                )
            stored = _member(path, file, f"populations/{name}/locations", h5py.Dataset)
            if stored.shape[1:] != (3,) or stored.dtype.kind not in "fiu":
                raise _fault(
                    path, stored, f"is {stored.shape} of {stored.dtype}, not (cells, 3) numbers"
                )
            if len(stored) + sum(map(len, found.values())) > MAX_CELLS:
                raise FactoryError(f"{path} has more cells than the limit of {MAX_CELLS:,}.")
            x, height, y = (values := stored[()].astype(float)).T
            if not np.isfinite(values).all():
                raise _fault(path, stored, "has NaN or infinity")
            if (np.abs(height - HEIGHT_UM / 2) > HEIGHT_UM / 2 + _MARGIN_UM).any():
                raise _fault(path, stored, f"has a y outside the column's 0 to {HEIGHT_UM:g} µm")
            found[name] = np.column_stack([x, y, np.maximum(HEIGHT_UM - height, 0)])
    if not sum(map(len, found.values())):
        raise FactoryError(f"{path} has no cells. {_LAYOUT}")
    axis_um = np.concatenate(list(found.values())).mean(axis=0) * [1, 1, 0]
    return {name: found[name] - axis_um for name in CLASS_OF_M_TYPE if name in found}


def read_inputs(path: Path, sizes: dict[str, int], wanted: np.ndarray) -> list[np.ndarray]:
    """Return each wanted cell's sources. Cells are numbered through the m-types of `sizes`."""
    first = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
    parts: list[list[np.ndarray]] = [[np.zeros(0, np.int32)] for _ in wanted]
    with _opened(path) as file:
        root = "connectivty" if "connectivty" in file else "connectivity"  # some files misspell it
        for pre in _member(path, file, root, h5py.Group):
            for post in _member(path, file, f"{root}/{pre}", h5py.Group):
                stored = _member(path, file, f"{root}/{pre}/{post}/cMat", h5py.Dataset)
                if pre not in sizes or post not in sizes:
                    raise _fault(path, stored, "joins an m-type that has no locations")
                if stored.shape != (sizes[pre], sizes[post]):
                    raise _fault(path, stored, f"is {stored.shape}, not {sizes[pre], sizes[post]}")
                if (
                    stored.dtype.kind not in "fiub"
                    or not np.isin(matrix := stored[()], (0, 1)).all()
                ):
                    raise _fault(path, stored, "has values other than 0 and 1")
                columns = wanted - first[post]
                for place in np.flatnonzero((columns >= 0) & (columns < sizes[post])):
                    sources = np.flatnonzero(matrix[:, columns[place]])
                    parts[place].append((first[pre] + sources).astype(np.int32))
    return [np.concatenate(own) for own in parts]


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, RuntimeError):
        raise FactoryError(f"column.file: {path} is not an HDF5 file, or is damaged.") from None


def _member(path: Path, file: h5py.File, name: str, kind: type) -> h5py.HLObject:
    if not isinstance(member := file.get(name), kind):
        raise FactoryError(f"{path} has no {name}. {_LAYOUT}")
    return member


def _fault(path: Path, stored: h5py.Dataset, problem: str) -> FactoryError:
    return FactoryError(f"{path}: {stored.name} {problem}. Restore the file from the portal.")
