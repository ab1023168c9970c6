"""How signals are packed: HDF5 itself must read whatever we write, and we whatever it writes."""

import io

import factory
import h5py
import numpy as np
import pytest
from factory.dataset.chunks import compress, filters_for, read_rows, write_chunks
from hypothesis import given
from hypothesis import strategies as st

COMPACT = {"record.step": 0.098, "record.predictor": True}


@given(st.sampled_from(["gzip", "szip"]), st.integers(1, 3), st.integers(1, 90), st.integers(0, 31))
def test_a_chunk_is_one_that_hdf5_reads(compression, channels, samples, bits):
    """With all 31 bits at random, szip gives up on a row."""
    rows = np.random.default_rng(bits).integers(-(2**bits), 2**bits, (3, channels, samples), "<i4")
    filters, found = filters_for(compression, rows.shape[1:]), np.zeros_like(rows)
    with h5py.File(io.BytesIO(), "w", rdcc_nbytes=0) as file:
        options = {"chunks": (1, channels, samples), **filters}
        ours = file.create_dataset("ours", rows.shape, rows.dtype, **options)
        write_chunks(ours, 0, compress(list(rows), compression))
        np.testing.assert_array_equal(ours[()], rows)
        read_rows(file.create_dataset("theirs", data=rows, **options), np.arange(3), found)
    np.testing.assert_array_equal(found, rows)


@pytest.mark.parametrize("released", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_half_a_byte_for_a_sample_within_a_twentieth_of_a_millivolt(tmp_path, released):
    dataset = factory.generate_dataset(
        "hh-7", 600, tmp_path / "data", overrides=COMPACT, workers=1, audit=0
    )
    assert sum(path.stat().st_size for path in dataset.folder.rglob("*.h5")) < 0.53 * 600 * 9000
    if released:
        dataset = factory.release_dataset(dataset.folder, tmp_path / "release")
    with factory.Simulator("hh-7", workers=1) as simulator:
        exact_mv = simulator(dataset.parameters(slice(50)))["voltage"]
    with h5py.File(dataset.folder / "dataset.h5") as file:
        stored = file["signals/voltage"]
        plain_mv = stored[:50] * stored.attrs["scale"]
    assert 0.04 < np.abs(plain_mv - exact_mv).max() < 0.05
    np.testing.assert_allclose(dataset.signal("voltage", slice(50)), plain_mv, atol=1e-5)
    assert factory.verify_dataset(dataset.folder, resimulate=2) == []
