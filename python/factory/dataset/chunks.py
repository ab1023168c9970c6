"""A row of a signal as a finished HDF5 chunk, and back, without the time that HDF5 would take."""

import io
from typing import Any

import h5py
import numpy as np
from h5py._objects import phil
from isal import isal_zlib

from factory import _core
from factory.support.errors import FactoryError

# Szip codes each sample's difference from the one before, with a code for each block of this many.
_SZIP_BLOCK = 8


def filters_for(compression: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the options of h5py's `create_dataset`, for rows of this shape."""
    if compression == "gzip" or np.prod(shape) < _SZIP_BLOCK:
        return {"shuffle": True, "compression": "gzip"}
    if "szip" not in h5py.filters.encode:
        raise FactoryError(
            "record.predictor needs an HDF5 with szip, as h5py from PyPI has. Install that, or "
            "remove the key."
        )
    return {"compression": "szip", "compression_opts": ("nn", _SZIP_BLOCK)}


def compress(rows: list[np.ndarray], compression: str = "gzip") -> list[bytes]:
    """Return a chunk for each row. The rows have one shape, and are int32 or float32."""
    filters = filters_for(compression, rows[0].shape)
    if filters["compression"] == "gzip":
        return list(map(_deflated, rows))
    with h5py.File(io.BytesIO(), "w", rdcc_nbytes=0) as file:
        stored = file.create_dataset("rows", data=rows, chunks=(1, *rows[0].shape), **filters)
        chunks = [read_chunk(stored, row) for row in range(len(rows))]
    # A row that szip cannot shorten is stored as it is, and is then known by its length.
    return [
        c if len(c) < row.nbytes else row.tobytes() for c, row in zip(chunks, rows, strict=True)
    ]


def _deflated(values: np.ndarray) -> bytes:
    """Apply HDF5's shuffle and deflate filters. Shuffled, the high bytes cost little."""
    planes = (
        values.astype(values.dtype.newbyteorder("<"), copy=False).view(np.uint8).reshape(-1, 4).T
    )
    return isal_zlib.compress(planes.tobytes(), 2)  # zlib's format and size, three times as fast


def read_chunk(stored: h5py.Dataset, row: int) -> bytes:
    with phil:  # h5py 3.14 forgets its lock here and in writing, and HDF5 is not thread safe
        return stored.id.read_direct_chunk((row, *[0] * (stored.id.rank - 1)))[1]


def write_chunks(stored: h5py.Dataset, first_row: int, chunks: list[bytes]) -> None:
    write, origin = stored.id.write_direct_chunk, [0] * (stored.ndim - 1)
    raw_bytes = 4 * np.prod(stored.shape[1:]) if stored.compression == "szip" else None
    with phil:  # any thread that frees an object enters HDF5
        for row, chunk in enumerate(chunks, first_row):
            write((row, *origin), chunk, filter_mask=int(len(chunk) == raw_bytes))


def read_rows(stored: h5py.Dataset, rows: np.ndarray, out: np.ndarray) -> None:
    """Decompress these rows into `out`. A damaged chunk raises ValueError."""
    if stored.compression != "gzip":
        for row, own in zip(rows, out, strict=True):
            own[:] = stored[row]
        return
    try:
        for row, own in zip(rows.tolist(), out.view(np.int32), strict=True):
            _core.unshuffle(isal_zlib.decompress(read_chunk(stored, row), bufsize=own.nbytes), own)
    except isal_zlib.error as error:  # type: ignore[misc]  # its stub is wrong
        raise ValueError(error) from None
