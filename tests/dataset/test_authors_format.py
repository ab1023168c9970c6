"""The layout is written and read here with plain h5py, from its published description."""

import factory
import h5py
import numpy as np
import pytest
from factory import FactoryError
from harness import refusal, run


@pytest.mark.parametrize(
    ("layout", "types", "per_mv"), [("final", "i2 f4 i4", 150), ("2019", "f8 f8 f8", 1)]
)
def test_export_and_back(small_dataset, tmp_path, layout, types, per_mv):
    ours, path = factory.Dataset(small_dataset), tmp_path / "theirs.h5"
    run("export", small_dataset, "-o", path, f"--layout={layout}", check=True)
    with h5py.File(path) as file:
        assert [file[n].dtype for n in ("voltages", "norm_par", "binQA")] == types.split()
        np.testing.assert_allclose(
            file["voltages"][()] / per_mv, ours.signal("voltage")[:, 0], atol=0.0034
        )
        np.testing.assert_array_equal(file["binQA"], ours.status() == 0)
        low, high = file["phys_par_range"][()].T
        labels = 2 * (file["phys_par"][()] - low) / (high - low) - 1
        np.testing.assert_allclose(file["norm_par"], labels, atol=1e-6)
        np.testing.assert_allclose(
            file["stim"], ours.constant("stimulus")[0, 5500:14500], atol=1e-7
        )
    run("import", path, "-o", tmp_path / "back", check=True)
    back = factory.Dataset(tmp_path / "back")
    assert factory.verify_dataset(back.folder) == []
    assert [(p.name, p.low, p.prior) for p in back.priors] == [
        (p.name, p.low, p.prior) for p in ours.priors
    ]
    np.testing.assert_array_equal(back.signals["voltage"].time_ms, ours.signals["voltage"].time_ms)
    np.testing.assert_allclose(back.signal("voltage"), ours.signal("voltage"), atol=0.0034)
    np.testing.assert_allclose(back.parameters(), ours.parameters(), rtol=1e-7)
    np.testing.assert_array_equal(back.accepted("test"), ours.accepted("test"))


@pytest.mark.slow
def test_clipping_is_never_silent(tmp_path):
    overrides = {
        "stimulus": {"kind": "step", "amplitude": -8},
        "duration": 20,
        "accept.spikes": [],
    }
    deep = factory.generate_dataset("hh-4e", 4, tmp_path / "d", overrides=overrides, audit=0)
    assert -2000 < deep.signal("voltage").min(axis=2).max() < -219
    assert "4 rows pass" in run("export", deep.folder, "-o", tmp_path / "a.h5").stderr
    with h5py.File(tmp_path / "a.h5") as file:
        assert not file["binQA"][()].any() and file["voltages"][()].min() == -32767
    assert "exists" in refusal("export", deep.folder, "-o", tmp_path / "a.h5")


def blue_brain_file(path, seed, stim=1.0):
    """One parameter is log-uniform, one absent and one held fixed. The last row is unwritten."""
    random = np.random.default_rng(seed)
    labels = np.column_stack([random.uniform(-1, 1, 20), np.zeros(20), np.full(20, -1.1)])
    values = np.column_stack([0.05 * 10 ** labels[:, 0], np.zeros(20), np.full(20, 3.0)])
    voltages, flags = random.integers(-12_000, 6000, (20, 80, 2), "i2"), np.arange(20) != 1
    voltages[2, 50, 0] = 32767
    voltages[-1] = values[-1] = labels[-1] = flags[-1] = 0
    with h5py.File(path, "w") as file:
        file.update(voltages=voltages, phys_par=values.astype("f4"), norm_par=labels.astype("f4"))
        file.update(binQA=flags.astype("i4"), stim=np.full(80, stim, "f4"))
        file["phys_par_range"] = np.float32([(0.005, 0.5), (0, 0), (-1.1, -1.1)])
        file["varParL"], file["probeName"] = (
            np.bytes_(["gNa", "gK", "gIh"]),
            np.bytes_(["soma", "axon"]),
        )
    return voltages, labels


def test_import_of_several_blue_brain_files(tmp_path):
    paths = [tmp_path / "a.h5", tmp_path / "b.h5"]
    voltages, labels = map(np.concatenate, zip(*map(blue_brain_file, paths, (0, 1)), strict=True))
    ours = factory.import_dataset(paths, tmp_path / "d", dt=0.025, window=(0.5, 2))
    (prior,) = ours.priors
    assert (prior.name, prior.prior, prior.base) == ("gNa", "log-uniform", pytest.approx(0.05))
    assert ours.signals["voltage"].channels == ("soma", "axon")
    assert ours.reasons([0, 1, 2, 19]) == [
        "",
        "binQA is not 1",
        "clipped by int16",
        "never written",
    ]
    rows = ours.accepted()
    expected_mv = voltages[rows, 20:].transpose(0, 2, 1) / 150
    np.testing.assert_allclose(ours.signal("voltage", rows), expected_mv, atol=1e-4)
    found = 2 * prior.to_unit(ours.parameters(rows)[:, 0]) - 1
    np.testing.assert_allclose(found, labels[rows, 0], atol=1e-6)
    release = factory.release_dataset(ours.folder, tmp_path / "release")
    assert len(release) == 34 and factory.verify_dataset(release.folder) == []


def test_an_interval_that_a_file_states_is_final(small_dataset, tmp_path):
    path = factory.export_dataset(small_dataset, tmp_path / "a.h5", workers=1)
    with pytest.raises(FactoryError, match=r"states a sampling interval of 0\.02 ms"):
        factory.import_dataset(path, tmp_path / "d", dt=0.025)
    assert len(factory.import_dataset(path, tmp_path / "d", dt=0.02)) == 100


def test_a_file_that_cannot_be_imported_is_named(tmp_path):
    first, second, out = tmp_path / "a.h5", tmp_path / "b.h5", tmp_path / "d"
    blue_brain_file(first, 0)
    blue_brain_file(second, 1, stim=2)
    with h5py.File(tmp_path / "repacked.h5", "w") as file:
        file["train_frames"] = np.zeros(3)
    for files, options, message in (
        (first, {}, "Give `dt=`"),
        (first, {"dt": 0.025, "window": (1, 50)}, "within 0 to 2 ms"),
        ([first, second], {"dt": 0.025}, "differ in stimulus"),
        ([first, first], {"dt": 0.025}, "are the same"),
        (tmp_path / "repacked.h5", {}, "has no voltages"),
        (__file__, {}, "not an HDF5 file"),
    ):
        with pytest.raises(FactoryError, match=message):
            factory.import_dataset(files, out, **options)
    assert not out.exists()
