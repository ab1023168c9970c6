import json
import shutil

import factory
import h5py
import numpy as np
import pytest
from factory.support.files import sha256
from harness import refusal, run
from scipy.signal import resample_poly


@pytest.fixture
def copy(small_dataset, tmp_path):
    return shutil.copytree(small_dataset, tmp_path / "moved")


def first_shard(folder):
    return min(folder.glob("shards/*.h5"))


def test_plain_h5py_reads_a_moved_dataset(copy):
    with h5py.File(copy / "dataset.h5") as file:
        parameters, voltage = file["parameters"], file["signals/voltage"]
        assert file.attrs["format_version"] == 1 and file.attrs["engine"] == "vector"
        assert json.loads(file.attrs["recipe"])["dt"] == 0.02
        assert (parameters.shape, parameters.dtype, file["status"].dtype) == ((100, 7), "f8", "u1")
        assert (parameters[()] >= parameters.attrs["low"]).all()
        assert list(parameters.attrs["units"]) == ["pS/um2"] * 6 + ["mS/cm2"]
        assert voltage.shape == (100, 1, 9000)
        assert [voltage.attrs[key] for key in ("units", "dt_ms", "t0_ms")] == ["mV", 0.02, 110]
        stored_mv = voltage[77] * voltage.attrs["scale"]
        values = dict(zip(parameters.attrs["names"], parameters[77], strict=True))
    whole_mv = factory.simulate("hh-7", values)["voltage"].values
    assert np.abs(stored_mv - whole_mv[:, 5500:14500]).max() <= 0.005
    np.testing.assert_array_equal(factory.Dataset(copy).signal("voltage", [77])[0], stored_mv)


def test_size(tmp_path):
    factory.generate_dataset("hh-7", 300, tmp_path, audit=0)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.h5")) <= 1.2 * 300 * 9000


def test_rows_can_be_chosen_in_any_way(small_dataset):
    with factory.Dataset(small_dataset) as dataset:
        everything = dataset.signal("voltage")
        for rows in (
            slice(35, 45),
            slice(None, None, -7),
            [99, 3, 3, -2],
            [],
            np.arange(100) % 3 == 0,
        ):
            np.testing.assert_array_equal(dataset.signal("voltage", rows), everything[rows])
        splits = [dataset.accepted(name) for name in ("train", "validation", "test")]
        np.testing.assert_array_equal(np.sort(np.concatenate(splits)), dataset.accepted())
        with pytest.raises(IndexError):
            dataset.parameters([100])
        with pytest.raises(factory.FactoryError, match="Did you mean 'voltage'"):
            dataset.signal("volts")


def test_the_acceptance_rule_is_the_papers(tmp_path):
    dataset = factory.generate_dataset(
        "hh-7", 200, tmp_path, overrides={"record.window": [0, 460]}, audit=0
    )
    voltage = dataset.signal("voltage")[:, 0]
    crossings = np.pad((voltage[:, :-1] <= 20) & (voltage[:, 1:] > 20), ((0, 0), (1, 0)))
    count = crossings[:, 6001:16999].sum(axis=1)
    passes = ~crossings[:, 4000:5400].any(axis=1) & (count >= 1) & (count <= 30)
    np.testing.assert_array_equal(dataset.status(), 1 - passes)
    assert not passes.all() and all(
        bool(r) != ok for r, ok in zip(dataset.reasons(), passes, strict=True)
    )


def test_several_stimuli_and_sites_with_down_sampling(tmp_path):
    stimuli = [
        {"name": "up", "kind": "ramp", "amplitude": 0.6, "start": 5, "stop": 45},
        {"name": "down", "kind": "step", "amplitude": -0.1, "site": "dend"},
    ]
    overrides = {"stimulus": stimuli, "duration": 50, "record.sites": ["soma", "dend"]}
    overrides |= {"record.window": [10, 40], "record.downsample": 5}
    overrides["accept.spikes"] = [{"min": 1, "stimulus": "down"}]
    dataset = factory.generate_dataset("hh-7", 3, tmp_path, overrides=overrides)
    signal = dataset.signals["voltage"]
    assert signal.channels == ("up/soma", "up/dend", "down/soma", "down/dend")
    assert (signal.t0_ms, signal.dt_ms, signal.samples) == (10, 0.1, 300)
    assert dataset.summary("spike_count")[:, 0].all() and dataset.status().tolist() == [1, 1, 1]
    values = dict(zip([p.name for p in dataset.priors], dataset.parameters()[2], strict=True))
    whole = factory.simulate("hh-7", values, overrides=overrides, engine="neuron")["voltage"].values
    assert whole[3, -1] < whole[2, -1]  # the injected dendrite is the lower
    expected = resample_poly(whole, 1, 5, axis=1)[:, 100:400]
    np.testing.assert_allclose(dataset.signal("voltage")[2], expected, atol=0.1)


def flip_a_byte(path, place=-2000):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_byte,
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:999]),
    ],
)
def test_damage_is_named_and_generating_again_repairs_it(small_dataset, copy, damage):
    damage(shard := first_shard(copy))
    result = run("verify", copy)
    assert result.returncode == 1 and shard.name in result.stdout
    repaired = factory.generate_dataset("hh-7", 100, copy, audit=0)
    assert factory.verify_dataset(copy) == []
    np.testing.assert_array_equal(
        repaired.signal("voltage"), factory.Dataset(small_dataset).signal("voltage")
    )


def test_a_damaged_index_is_found_and_rebuilt(copy):
    flip_a_byte(copy / "dataset.h5")
    assert "dataset.h5 is damaged" in factory.verify_dataset(copy)[0]
    with pytest.raises(factory.FactoryError, match="seed"):
        factory.generate_dataset("hh-7", 100, copy, seed=5)
    factory.generate_dataset("hh-7", 100, copy)
    assert factory.verify_dataset(copy) == []


def test_the_reader_notices_a_lost_shard(copy):
    opened, shard = factory.Dataset(copy), first_shard(copy)
    shard.unlink()
    for action in (lambda: factory.Dataset(copy), opened.parameters):
        with pytest.raises(factory.FactoryError, match=shard.name):
            action()


def test_content_is_checked_apart_from_the_checksum(copy):
    shard, (row, other) = first_shard(copy), factory.Dataset(copy).accepted()[:2]
    with h5py.File(shard, "r+") as file:
        file["signals/voltage"][row] = 0
        file["signals/voltage"][other, 0, 5] = 2**30
    shard.rename(shard.with_name(f"{shard.name[:22]}{sha256(shard)[:32]}.h5"))
    faults = "\n".join(factory.verify_dataset(copy))
    assert (
        f"constant voltage in row {row}." in faults and f"large voltage in row {other}." in faults
    )


def test_a_later_format_and_a_foreign_file_are_refused(copy, tmp_path):
    with h5py.File(copy / "dataset.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade" in refusal("inspect", copy)
    (tmp_path / "dataset.h5").write_text("someone's own file")
    assert "not made by neuro-factory" in refusal("generate", "hh-7", "-n", 1, "-o", tmp_path)
    assert (tmp_path / "dataset.h5").read_text() == "someone's own file"
