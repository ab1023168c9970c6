"""A cell is prepared once, many are prepared together, and their rows go out a cell at a time."""

import shutil
import subprocess
from contextlib import closing
from types import SimpleNamespace

import factory
import numpy as np
import pytest
from factory.engines.neuron.engine import NeuronEngine
from factory.generate.pool.task import Assembly, failure
from factory.generate.pool.work_stealing import RowQueue
from factory.generate.sampling import Sampler
from factory.models import load_recipe, prepare_model
from factory.parallel.executor import Executor
from harness import BIN, command
from hypothesis import given
from hypothesis import strategies as st

SHORT = {"duration": 30, "stimulus.start": 2, "stimulus.stop": 28}
CELLS = "L5_NGC_bNAC219_1", "L5_SBC_bNAC219_1"


def voltage(*arguments, **options):
    return factory.simulate(*arguments, **options)["voltage"].values


def test_a_second_start_builds_nothing(monkeypatch):
    first_mv = voltage("hh-7")
    monkeypatch.setattr(NeuronEngine, "__init__", None)
    np.testing.assert_array_equal(voltage("hh-7"), first_mv)
    assert np.abs(voltage("hh-7", overrides={"stimulus.scale": 0.1}) - first_mv).max() > 10
    for change in ({"cell.celsius": 30}, {"dt": 0.01}, {"record.sites": ["dend"]}):
        with pytest.raises(TypeError):
            voltage("hh-7", overrides=change)


@pytest.mark.slow
def test_a_changed_package_is_built_again(bbp, tmp_path):
    package = shutil.copytree(bbp / CELLS[0], tmp_path / CELLS[0])
    overrides = SHORT | {"cell.path": package}
    before_mv = voltage("bbp", overrides=overrides)
    (path := package / "biophysics.hoc").write_text(path.read_text().replace("Ra = 100", "Ra = 40"))
    after_mv = voltage("bbp", overrides=overrides)
    assert np.abs(after_mv - before_mv).max() > 1
    assert np.abs(after_mv - voltage("bbp", overrides=overrides, engine="neuron")).max() < 0.1


@pytest.mark.slow
def test_cells_of_one_type_share_a_kernel(bbp):
    recipe = load_recipe("bbp", SHORT | {"cell.path": [bbp / name for name in CELLS]})
    with closing(prepare_model(recipe, "vector", Executor(2))) as model:
        first, second = (cell.program for cell in model.cells)
    assert first.source == second.source and len(first.parent) != len(second.parent)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_ranks_with_caches_of_their_own_prepare_a_cell_each(bbp, tmp_path):
    paths = [str(bbp / name) for name in CELLS]
    flags = [f"--set={key}={value}" for key, value in (SHORT | {"cell.path": paths}).items()]
    job = command("generate", "bbp", "-n", 40, "-o", tmp_path / "ranks", *flags)
    ranks = [["-n", "1", "-env", "FACTORY_CACHE", tmp_path / name, *job] for name in "ab"]
    subprocess.run([BIN / "mpiexec", *ranks[0], ":", *ranks[1]], check=True, timeout=280)
    for name in "ab":  # a lock is left where a build was begun
        assert len(list(tmp_path.glob(f"{name}/cells/*.lock"))) >= 2
    alone = factory.generate_dataset(
        "bbp", 40, tmp_path / "alone", overrides=SHORT | {"cell.path": paths}, workers=1, audit=0
    )
    together = factory.Dataset(tmp_path / "ranks")
    np.testing.assert_array_equal(together.signal("voltage"), alone.signal("voltage"))
    assert {finding["row"] % 2 for finding in together.metadata["audit"]["findings"]} == {0, 1}


@pytest.fixture(scope="module")
def header(small_dataset):
    return factory.Dataset(small_dataset).header


@given(st.integers(1, 200), st.integers(1, 3500), st.integers(0, 99), st.integers(0, 99))
def test_a_task_is_of_one_cell_and_the_rows_come_together_again(header, cells, rows, start, seed):
    signal = factory.Signal("voltage", "mV", ("soma",), 4, 1.0)
    design = factory.Design(
        header.design.parameters, (signal,), variants=("",) * cells, absent=((),) * cells
    )
    sampler = Sampler(load_recipe("hh-7").sampling, design, 0)
    plan = SimpleNamespace(
        model=SimpleNamespace(batch_rows=8 * cells),
        header=SimpleNamespace(design=design, seed=0),
        sampler=sampler,
        audit=SimpleNamespace(choose=lambda rows: [len(rows) // 2]),
    )
    queue = RowQueue(plan, workers=64)
    queue.seconds_per_row = 0.03
    tasks = list(queue.tasks(iter([[range(start, start + rows)]])))
    assert all(len(task.rows) <= 8 and len(set(task.rows.index % cells)) == 1 for task in tasks)
    audited = [task.rows.index[place] for task in tasks for place in task.audited]
    assert audited == [span[len(span) // 2] for span in dict.fromkeys(task.span for task in tasks)]
    np.random.default_rng(seed).shuffle(tasks)
    assembly = Assembly()
    whole = filter(None, (assembly.add(failure(design, task, "")) for task in tasks))
    blocks = sorted((result.block for result in whole), key=lambda block: block.start)
    found = np.concatenate([block.arrays["parameters"] for block in blocks])
    np.testing.assert_array_equal(found, sampler.rows(range(start, start + rows)).values)


@pytest.mark.slow
def test_a_job_that_resumes_does_not_audit_every_cell_again(bbp, tmp_path, monkeypatch):
    monkeypatch.setattr("factory.generate.audit._FIRST_ROWS", 1)
    monkeypatch.setattr("factory.generate.audit.COST_SHARE", 0)
    overrides = SHORT | {"cell.path": [bbp / name for name in CELLS]}
    audited = [
        factory.generate_dataset("bbp", rows, tmp_path, overrides=overrides, workers=1).metadata
        for rows in (8, 16)
    ]
    assert [each["audit"]["rows"] for each in audited] == [2, 3]
