"""Plain h5py must never read zeros for want of open files; and work on shards is shared out."""

import resource
import shutil
import subprocess
import sys
from dataclasses import replace

import factory
import h5py
import numpy as np
import pytest
from factory.dataset import index, merge
from factory.dataset.layout import MOST_SHARDS, list_shards
from factory.dataset.parts import Part, read_blocks
from factory.dataset.shard import write_shard
from factory.release import shuffle
from harness import BIN, command, run

TINY = {"record.downsample": 500}
READ = """
import h5py, numpy, sys
with h5py.File(sys.argv[1] + "/dataset.h5") as file:
    numpy.save(sys.argv[2], file["signals/voltage"][()] * file["signals/voltage"].attrs["scale"])
"""


def generate(folder, rows):
    return factory.generate_dataset("hh-7", rows, folder, overrides=TINY, workers=1, audit=0)


def scatter(dataset):
    """As if each row had had a writer of its own."""
    folder, header = dataset.folder, dataset.header
    for shard in list_shards(folder):
        parts = [Part(shard, range(row, row + 1)) for row in range(shard.start, shard.stop)]
        for block in read_blocks(folder, header, parts) if len(parts) > 1 else ():
            write_shard(folder, header, [block])
        if len(parts) > 1:
            (folder / shard.name).unlink()


def limit_open_files():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))


def read_plainly(folder):
    result = folder.parent / "read.npy"
    subprocess.run(
        [sys.executable, "-c", READ, folder, result], preexec_fn=limit_open_files, check=True
    )
    return np.load(result).astype(np.float32)


def set_limit(monkeypatch, shards):
    for module in (index, merge, shuffle, factory.generate.job):
        monkeypatch.setattr(module, "MOST_SHARDS", shards)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_two_thousand_writers_and_a_release_of_as_many_shards(tmp_path, monkeypatch):
    dataset = generate(folder := tmp_path / "data", 2000)
    expected_mv = dataset.signal("voltage")
    scatter(dataset)
    with monkeypatch.context() as patch:  # the index of version 1, which maps them all
        set_limit(patch, 2000)
        index.write_index(folder, dataset.header, list_shards(folder))
    assert not read_plainly(folder)[-1].any()
    generate(folder, 2000)
    assert len(list_shards(folder)) <= MOST_SHARDS
    np.testing.assert_array_equal(read_plainly(folder), expected_mv)
    release = factory.release_dataset(folder, tmp_path / "release", shard_mb=0.01)
    assert MOST_SHARDS / 3 < len(list_shards(release.folder)) <= MOST_SHARDS
    np.testing.assert_array_equal(read_plainly(release.folder), expected_mv[release.index()])


@pytest.mark.parametrize("array_tasks", [1, 2])
def test_until_they_are_merged_a_plain_read_fails(tmp_path, monkeypatch, array_tasks):
    dataset = generate(folder := tmp_path / "data", 40)
    expected_mv = dataset.signal("voltage")
    scatter(dataset)
    set_limit(monkeypatch, 12)
    index.write_index(folder, replace(dataset.header, rows=50), list_shards(folder))
    with h5py.File(folder / "dataset.h5") as file, pytest.raises(KeyError):
        file["signals/voltage"]
    np.testing.assert_array_equal(factory.Dataset(folder).signal("voltage", slice(40)), expected_mv)
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", str(array_tasks))
    generate(folder, 50)
    assert len(list_shards(folder)) <= 6 and factory.verify_dataset(folder) == []
    np.testing.assert_array_equal(read_plainly(folder)[:40], expected_mv)


@pytest.mark.slow
def test_256_open_files_are_enough_for_more_shards_than_that(tmp_path, monkeypatch):
    def within_the_limit(*arguments):
        result = run(*arguments, preexec_fn=limit_open_files)
        assert result.returncode == 0, result.stderr

    dataset = generate(folder := tmp_path / "data", 300)
    expected_mv = dataset.signal("voltage")
    scatter(dataset)
    with monkeypatch.context() as patch:  # as an earlier release stored it
        set_limit(patch, 400)
        index.write_index(folder, dataset.header, list_shards(folder))
    assert factory.verify_dataset(folder) == []
    assert "`factory merge" in run("verify", folder, preexec_fn=limit_open_files).stdout
    within_the_limit("release", folder, "-o", tmp_path / "release", "--shard-mb=0.01")
    order = factory.Dataset(tmp_path / "release").index()
    np.testing.assert_array_equal(read_plainly(tmp_path / "release"), expected_mv[order])
    within_the_limit("generate", "hh-7", "-n", 310, "-o", folder, "--set=record.downsample=500")
    np.testing.assert_array_equal(read_plainly(folder)[:300], expected_mv)


@pytest.mark.slow
def test_a_release_of_version_1_is_brought_within_the_limit(tmp_path, monkeypatch):
    generate(tmp_path / "data", 560)
    with monkeypatch.context() as patch:
        set_limit(patch, 2000)
        write = shuffle.write_shuffled
        patch.setattr("factory.release.build.write_shuffled", lambda *a: write(*a[:4], 1, a[5]))
        release = factory.release_dataset(tmp_path / "data", folder := tmp_path / "release")
    expected_mv, before = release.signal("voltage"), list_shards(folder)
    assert len(before) > MOST_SHARDS and "`factory merge" in factory.verify_dataset(folder)[0]

    damaged = shutil.copytree(folder, tmp_path / "damaged")
    (damaged / before[7].name).write_bytes(b"cut")
    assert "does not match its checksum" in run("merge", damaged).stderr
    assert f"had {len(before)} shards" in run("merge", folder, check=True).stdout
    assert len(list_shards(folder)) <= MOST_SHARDS and factory.verify_dataset(folder) == []
    subprocess.run(["sha256sum", "--quiet", "-c", "SHA256SUMS"], cwd=folder, check=True)
    np.testing.assert_array_equal(read_plainly(folder), expected_mv)


@pytest.mark.slow
def test_ranks_and_workers_verify_and_release_as_one_process_does(tmp_path, monkeypatch):
    def on_two_ranks(*arguments):
        launch = [BIN / "mpiexec", "-n", "2", *command(*arguments)]
        return subprocess.run(launch, capture_output=True, text=True, timeout=200)

    factory.generate_dataset("hh-7", 4000, data := tmp_path / "data", audit=0)
    alone = factory.release_dataset(data, tmp_path / "alone", shard_mb=5, workers=1)
    assert on_two_ranks("verify", data).stdout.count("complete and sound") == 1
    assert on_two_ranks("release", data, "-o", tmp_path / "ranks", "--shard-mb=5").returncode == 0
    monkeypatch.setattr("factory.dataset.parts._PART_VALUES", 2**21)
    monkeypatch.setattr("factory.dataset.authors.export._BLOCKS_TOGETHER", 2)
    factory.export_dataset(data, tmp_path / "workers.h5", workers=2)
    factory.generate_dataset("hh-7", 8000, more := tmp_path / "more", audit=0)  # two ranks' worth
    assert on_two_ranks("export", more, "-o", tmp_path / "ranks.h5").stdout.count("Wrote") == 1
    for name, source in (("workers", data), ("ranks", more)):
        with h5py.File(tmp_path / f"{name}.h5") as file, factory.Dataset(source) as dataset:
            expected = np.rint(150 * dataset.signal("voltage")[:, 0])
            np.testing.assert_array_equal(file["voltages"], expected)
            np.testing.assert_array_equal(file["binQA"], dataset.status() == 0)
    factory.release_dataset(data, tmp_path / "workers", shard_mb=5, workers=2)
    for name in ("ranks", "workers"):
        other = factory.Dataset(tmp_path / name)
        np.testing.assert_array_equal(other.index(), alone.index())
        np.testing.assert_array_equal(other.signal("voltage"), alone.signal("voltage"))
    (data / list_shards(data)[-1].name).write_bytes(b"cut")
    result = on_two_ranks("verify", data)
    assert result.returncode and result.stdout.count("does not match its checksum") == 1
