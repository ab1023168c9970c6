"""MATLAB files: through SciPy, or from version 7.3 on, when they are HDF5, through h5py."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from factory.recordings.formats.variables import Variable, from_variables
from factory.recordings.recording import Hints, Recording

_DEEPEST = 8  # of structures and cells within one another


def read_matlab(path: Path, hints: Hints) -> Recording:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            return from_variables(path, list(_in_hdf5("", file, _DEEPEST)), hints)
    from scipy.io import loadmat

    return from_variables(path, list(_in_memory("", loadmat(path, simplify_cells=True))), hints)


def _in_memory(name: str, item: Any) -> Iterator[Variable]:
    if isinstance(item, dict):
        for key, inner in item.items():
            if not key.startswith("__"):
                yield from _in_memory(key, inner)
    elif isinstance(item, list) or (isinstance(item, np.ndarray) and item.dtype == object):
        for inner in item:
            yield from _in_memory(name, inner)
    elif isinstance(item, np.ndarray | int | float):
        yield Variable(name, np.asarray(item))


def _in_hdf5(name: str, item: Any, depth: int) -> Iterator[Variable]:
    if not depth:
        return
    if isinstance(item, h5py.Group):
        for key in item:
            if not key.startswith("#"):  # what cells refer to, and objects
                yield from _in_hdf5(key, item[key], depth - 1)
    elif h5py.check_ref_dtype(item.dtype):
        for reference in np.ravel(item[()]):
            yield from _in_hdf5(name, item.file[reference], depth - 1)
    elif (
        item.attrs.get("MATLAB_class") not in (b"char", b"logical")
        and "MATLAB_empty" not in item.attrs
    ):
        yield Variable(name, np.asarray(item[()]))
