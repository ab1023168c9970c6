"""Scheduling and storing, on a made-up clock and in one process."""

import io
import shutil
import time
from pathlib import Path
from threading import Thread
from types import SimpleNamespace

import factory
import h5py
import numpy as np
import pytest
from factory.dataset.index import read_index, write_index
from factory.dataset.layout import Shard, gaps, list_shards, needed
from factory.dataset.shard import pack, write_shard
from factory.dataset.sink import Sink
from factory.generate.pool.job_array import ArrayTask
from factory.generate.pool.scheduler import Scheduler
from factory.generate.pool.task import Task, failure
from factory.generate.storing import Store
from factory.models.interface import Batch, Rows
from hypothesis import given
from hypothesis import strategies as st


@pytest.mark.parametrize("writers", [1, 16_384])
def test_no_work_stays_unsaved_for_five_minutes(small_dataset, tmp_path, monkeypatch, writers):
    """Rows take 20 s on each of four workers, and one of them takes an hour."""
    header, clock = read_index(small_dataset)[0], [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    (tmp_path / "shards").mkdir()
    began, running = {}, {(0, number): (0, None) for number in range(4)}

    def give(worker, task):
        began[row := int(task.rows.index[0])] = clock[0]
        running[worker] = clock[0] + (3600 if row == 9 else 20), failure(header.design, task, "")

    def events():
        clock[0] += 1
        return [(s, running.pop(s)[1]) for s, (due, _) in list(running.items()) if due <= clock[0]]

    rows = (Rows(np.array([i]), np.ones((1, 7)), np.zeros(1)) for i in range(700))
    pool = SimpleNamespace(size=4, give=give, events=events)
    saved = {}
    with Store(tmp_path, header, None, writers) as store:
        for results in Scheduler(
            header.design,
            pool,
            (Task(r, np.zeros(1), [], range(r.index[0], r.index[0] + 1)) for r in rows),
        ).rounds():
            for result in results:
                store.append(result)
            store.keep_time()
            store._wait()
            for shard in store.shards[-3:]:
                saved |= {row: saved.get(row, clock[0]) for row in range(shard.start, shard.stop)}
    assert gaps(store.shards, 700) == [] and len(store.shards) < clock[0] / 180 + 12
    assert max(saved.get(row, clock[0]) - began[row] for row in began if row != 9) < 300


def test_another_thread_stays_out_of_hdf5_during_a_write(small_dataset, tmp_path, monkeypatch):
    header, write, threads, waited = read_index(small_dataset)[0], Sink.write, [], []

    def interrupted(self, data):
        if bytes(data) == chunk:
            threads.append(Thread(target=lambda: h5py.File(io.BytesIO(), "w").close()))
            threads[-1].start()
            threads[-1].join(0.2)
            waited.append(threads[-1].is_alive())
        return write(self, data)

    rows = Rows(np.arange(3), np.ones((3, 7)), np.zeros(3))
    block = pack(header.design, rows, np.zeros(3), Batch.empty(header.design, 3))
    chunk = block.chunks["signals/voltage"][0]
    (tmp_path / "shards").mkdir()
    monkeypatch.setattr(Sink, "write", interrupted)
    write_shard(tmp_path, header, [block])
    for thread in threads:
        thread.join()
    assert waited == [True] * 3


spans = st.tuples(st.integers(0, 40), st.integers(1, 15)).map(lambda p: Shard(p[0], sum(p), ""))


@given(st.lists(spans, max_size=8))
def test_the_needed_shards_cover_what_all_do(shards):
    kept = needed(shards)
    assert gaps(kept, 60) == gaps(shards, 60)
    assert sorted({s.start for s in kept}) == [s.start for s in kept]
    assert sorted({s.stop for s in kept}) == [s.stop for s in kept]


def test_shards_that_overlap_read_as_one_dataset(small_dataset, tmp_path):
    folder, whole = shutil.copytree(small_dataset, tmp_path / "d"), factory.Dataset(small_dataset)
    header = whole.header
    for span in (range(30, 70), range(5, 9), range(60, 100)):
        rows = Rows(np.array(span), whole.parameters(span), np.zeros(len(span)))
        summaries = {"spike_count": whole.summary("spike_count", span)}
        signals = {"voltage": whole.signal("voltage", span)}
        batch = Batch(signals, summaries, whole.status(span), whole.reasons(span))
        write_shard(folder, header, [pack(header.design, rows, np.zeros(len(span)), batch)])
    (folder / list_shards(small_dataset)[-1].name).unlink()
    write_index(folder, header, list_shards(folder))
    assert factory.verify_dataset(folder) == []
    np.testing.assert_array_equal(
        factory.Dataset(folder).signal("voltage"), whole.signal("voltage")
    )
    with h5py.File(folder / "dataset.h5") as file:
        np.testing.assert_array_equal(file["parameters"], whole.parameters())
    released = factory.release_dataset(folder, tmp_path / "release")
    np.testing.assert_array_equal(np.sort(released.index()), whole.accepted())


@given(rows=st.integers(1, 300), turns=st.lists(st.integers(0, 2), max_size=30))
def test_array_tasks_take_each_row_once_in_any_order(tmp_path_factory, rows, turns):
    folder = tmp_path_factory.mktemp("array")
    tasks = [ArrayTask("1", str(k), k, 3, False).parts(folder, rows) for k in range(3)]
    taken = [next(tasks[turn], range(0)) for turn in turns] + list(tasks[0])
    assert sorted(row for part in taken for row in part) == list(range(rows))


@given(st.lists(st.tuples(st.integers(0, 300), st.binary(min_size=1, max_size=40), st.booleans())))
def test_the_sink_writes_what_a_plain_file_would(tmp_path_factory, steps):
    path, plain = Path(tmp_path_factory.mktemp("sink"), "file"), io.BytesIO()
    with Sink(path) as sink:
        for offset, data, read_back in steps:
            for file in (sink, plain):
                file.seek(offset)
                file.write(data)
            if read_back:
                sink.seek(0)
                assert sink.read(len(plain.getvalue())) == plain.getvalue()
    assert path.read_bytes() == plain.getvalue()
