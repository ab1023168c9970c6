"""NumPy arrays: one in a .npy file, or several by name in a .npz file."""

from pathlib import Path

import numpy as np

from factory.recordings.formats.table_sweeps import from_table
from factory.recordings.formats.variables import Variable, from_variables
from factory.recordings.recording import Hints, Recording
from factory.support.errors import FactoryError
from factory.tables.cells import RawTable


def read_numpy(path: Path, hints: Hints) -> Recording:
    values = np.atleast_1d(np.squeeze(np.load(path, allow_pickle=False)))
    if values.ndim > 2 or values.dtype.kind not in "fiu" or not values.size:
        raise FactoryError(f"{path} must hold real numbers, as (samples) or (sweeps, samples).")
    return from_table(RawTable.of_array(path, values.reshape(len(values), -1).astype(float)), hints)


def read_numpy_archive(path: Path, hints: Hints) -> Recording:
    with np.load(path, allow_pickle=False) as archive:
        return from_variables(path, [Variable(name, archive[name]) for name in archive], hints)
