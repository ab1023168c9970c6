"""Entries of the cache that were purged or damaged."""

import fcntl
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import factory
import numpy as np
import pytest
from factory.support.cache import add_entries, cached, used_entries

CONTENT = {"a.bin": b"abc" * 1000, "inner/b.txt": b"b", "empty": b""}


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    monkeypatch.setenv("FACTORY_CACHE", str(tmp_path / "cache"))

    def build(folder):
        fetch.builds += 1
        (folder / "inner").mkdir()
        for name, content in CONTENT.items():
            (folder / name).write_bytes(content)

    def fetch(_=None):
        entry = cached("topic", ["key"], build)
        assert {name: (entry / name).read_bytes() for name in CONTENT} == CONTENT
        return entry

    fetch.builds = 0
    return fetch


def purge(folder):
    for path in list(folder.rglob("*")):
        if path.is_file():
            path.unlink()


def zero_unseen(entry):
    """As after a crash: the file has its size and its date."""
    before = (path := entry / "a.bin").stat()
    path.write_bytes(bytes(before.st_size))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


DAMAGE = {
    "purged": purge,
    "truncated": lambda entry: (entry / "a.bin").write_bytes(b"abc"),
    "zeroed": zero_unseen,
    "marker lost": lambda entry: (entry / "empty").unlink(),
    "folder lost": lambda entry: shutil.rmtree(entry / "inner"),
    "checksums cut": lambda entry: (entry / ".checksums.json").write_text('{"a'),
    "a file in its place": lambda entry: (shutil.rmtree(entry), entry.touch()),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_entry_is_built_once_more(fetch, name):
    DAMAGE[name](entry := fetch())
    assert (fetch(), fetch(), fetch.builds) == (entry, entry, 2)
    assert not list(entry.parent.glob("*.partial"))


def test_a_file_that_a_model_adds_is_no_damage(fetch):
    (fetch() / "output.dat").touch()
    assert (fetch() / "output.dat").exists() and fetch.builds == 1


@pytest.mark.parametrize("has_locks", [True, False])
def test_many_repair_one_entry_at_once_and_its_folder_stays(fetch, monkeypatch, has_locks):
    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    inode = (entry := fetch()).stat().st_ino
    with ThreadPoolExecutor(8) as pool:
        for _ in range(10):
            purge(entry)
            assert set(pool.map(fetch, range(8))) == {entry}
    assert entry.stat().st_ino == inode
    assert fetch.builds == 11 or not has_locks


def test_an_entry_from_another_node_replaces_a_damaged_one(fetch):
    entry = fetch()
    key = "topic", entry.name
    sent = {key: used_entries()[key]}
    zero_unseen(entry)
    add_entries(sent)
    assert (fetch(), fetch.builds) == (entry, 1)


@pytest.mark.slow
def test_a_cell_gives_the_same_trace_from_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FACTORY_CACHE", str(tmp_path))

    def voltage_mv():
        return factory.simulate("passive", engine="vector")["voltage"].values

    expected_mv = voltage_mv()
    for pattern, size in (("cells/*/record.npz", 0), ("kernels/*/kernel.so", 9000)):
        (path,) = tmp_path.glob(pattern)
        beginning = path.read_bytes()[:size]
        path.unlink()  # this process may have the old file mapped
        path.write_bytes(beginning)
    np.testing.assert_array_equal(voltage_mv(), expected_mv)
    purge(tmp_path)
    np.testing.assert_array_equal(voltage_mv(), expected_mv)
