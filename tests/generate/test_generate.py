"""Repeatable rows, resuming, refusing, and faults."""

import json
import os
import re
import shutil
import signal
import subprocess
from dataclasses import replace

import factory
import numpy as np
import psutil
import pytest
from generating import ROWS, arrays, assert_same, faulty, generate, wait_for
from harness import MODELS, command, refusal, run, user_recipe


@pytest.mark.slow
def test_two_workers_and_extending(one_worker, tmp_path):
    for rows in (37, 500):
        assert run(*generate(tmp_path, rows, "--workers=2")).returncode == 0
        assert_same(tmp_path, one_worker, rows)
    assert "keeps them all" in run(*generate(tmp_path, 10)).stderr
    assert_same(tmp_path, one_worker, 500)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGUSR1])
@pytest.mark.slow
def test_killed_and_resumed(one_worker, tmp_path, how):
    job = subprocess.Popen(command(*generate(tmp_path, 100 * ROWS, "--workers=1")))
    wait_for(lambda: list(tmp_path.glob("shards/*.h5")) and list(tmp_path.glob("shards/.*")), job)
    assert "Another job" in refusal(*generate(tmp_path, ROWS))
    job.send_signal(how)
    assert job.wait() == (-how if how == signal.SIGKILL else 75)
    assert "Progress: " in run("inspect", tmp_path).stdout
    assert "not simulated yet" in " ".join(factory.verify_dataset(tmp_path))
    kept = set(tmp_path.glob("shards/*.h5"))
    (tmp_path / "dataset.h5").unlink()  # with it goes the row count, which only kept the job busy
    assert run(*generate(tmp_path, ROWS)).returncode == 0
    assert kept <= set(tmp_path.glob("shards/*.h5")) and not list(tmp_path.glob("shards/.*"))
    for name, values in arrays(tmp_path).items():
        np.testing.assert_array_equal(values[:ROWS], one_worker[name], err_msg=name)


@pytest.mark.slow
def test_a_killed_worker_is_replaced(one_worker, tmp_path):
    launch = command(*generate(tmp_path, ROWS, "--workers=2"))
    job = subprocess.Popen(launch, stderr=subprocess.PIPE, text=True)
    wait_for(lambda: list(tmp_path.glob("shards/.*")), job)
    psutil.Process(job.pid).children()[0].kill()
    assert "starting another" in job.communicate()[1] and job.returncode == 0
    assert_same(tmp_path, one_worker)


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"seed": 1}, "seed: 0 in the folder, 1 now"),
        (
            {"overrides": {"parameters.gl.high": 2}},
            "parameters.gl.high: 1.0 in the folder, 2.0 now",
        ),
        ({"overrides": {"stimulus.offset": 1}}, "stimulus.0.offset: 0.0 in the folder, 1.0 now"),
        ({"engine": "neuron"}, "engine: vector in the folder, neuron now"),
    ],
)
def test_another_job_is_refused_with_the_difference(small_dataset, changes, difference):
    with pytest.raises(factory.FactoryError, match=difference):
        factory.generate_dataset("hh-7", 200, small_dataset, **changes)
    assert len(factory.Dataset(small_dataset)) == 100


def test_inputs_count_by_content_and_not_by_path(tmp_path):
    def extend(rows, name):
        overrides = {"stimulus.file": tmp_path / name, "stimulus.dt": 0.02}
        return factory.generate_dataset("hh-7", rows, tmp_path / "d", overrides=overrides, audit=0)

    np.savetxt(tmp_path / "a.csv", np.ones(500))
    extend(2, "a.csv")
    (tmp_path / "a.csv").rename(tmp_path / "b.csv")
    assert len(extend(3, "b.csv")) == 3
    np.savetxt(tmp_path / "b.csv", np.zeros(500))
    with pytest.raises(factory.FactoryError, match=r"sha256\.stimulus\.0\.file"):
        extend(4, "b.csv")


@pytest.mark.parametrize(("factor", "samples"), [(1000, 500), (1, 400)])
def test_a_stimulus_that_was_read_differently_is_not_resumed(tmp_path, factor, samples):
    from factory.dataset.index import read_index, write_index

    def extend(rows):
        overrides = {"stimulus.file": tmp_path / "a.csv", "stimulus.dt": 0.02}
        factory.generate_dataset("hh-7", rows, tmp_path / "d", overrides=overrides, audit=0)

    np.savetxt(tmp_path / "a.csv", np.full(500, 150), header="I (pA)")
    extend(2)
    header, shards = read_index(tmp_path / "d")
    stored = header.constants["stimulus"]
    header.constants["stimulus"] = replace(stored, values=factor * stored.values[:, :samples])
    write_index(tmp_path / "d", header, shards)
    with pytest.raises(factory.FactoryError, match=r"another stimulus.* 0\.15 nA .* now"):
        extend(3)
    assert len(factory.Dataset(tmp_path / "d")) == 2


def test_a_launcher_that_does_not_match_mpi_is_caught(tmp_path):
    result = run(*generate(tmp_path / "d", 4), env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"})
    assert result.returncode == 1 and "4 tasks" in result.stderr and not (tmp_path / "d").exists()


@pytest.mark.slow
def test_failed_rows_are_kept_with_their_reason_and_leave_nothing_behind(tmp_path):
    result = run("generate", faulty(tmp_path, [0, 1, 2, 3, 4, 6, 0]), "-o", tmp_path / "d")
    assert result.returncode == 0 and "C code in VERBATIM" in result.stderr
    assert "Row 2 failed on rank 0 (mode=2)" in result.stderr
    dataset = factory.Dataset(tmp_path / "d")
    assert dataset.status().tolist() == [0, 2, 2, 2, 2, 2, 0]
    expected = [
        "",
        "diverged",
        "the test asked for an error",
        "timed out",
        "crashed",
        "crashed",
        "",
    ]
    for words, reason in zip(expected, dataset.reasons(), strict=True):
        assert words in reason
    voltage = dataset.signal("voltage")
    np.testing.assert_array_equal(voltage[0], voltage[6])
    assert np.isnan(voltage[1:6]).all() and factory.verify_dataset(tmp_path / "d") == []


def test_a_stochastic_row_depends_only_on_its_index(tmp_path):
    recipe = faulty(tmp_path, [5] * 4)
    one, two = (
        factory.generate_dataset(recipe, None, tmp_path / str(k), workers=k).signal("voltage")
        for k in (1, 2)
    )
    np.testing.assert_array_equal(one, two)
    assert len(np.unique(one, axis=0)) == 4


def test_a_diverging_lane_does_not_touch_its_neighbours(tmp_path):
    def voltages(name, leaks):
        (tmp_path / name).write_text("gna_soma,gk_dend,gca_soma,gl_dend\n")
        with (tmp_path / name).open("a") as file:
            file.writelines(f"500,10,1.5,{leak}\n" for leak in leaks)
        overrides = {"sampling": {"method": "table", "file": tmp_path / name}}
        overrides["parameters.gl_dend.low"] = -100
        return factory.generate_dataset(
            "hh-4e", None, tmp_path / f"{name}.d", overrides=overrides, audit=0
        )

    mixed, alone = voltages("mixed", [-10, 0.5]), voltages("alone", [0.5])
    assert mixed.status().tolist() == [2, 0] and mixed.reasons()[0].startswith("diverged")
    np.testing.assert_array_equal(mixed.signal("voltage")[1], alone.signal("voltage")[0])


def test_bad_input_stops_before_any_work(tmp_path):
    model = tmp_path / "model"
    model.mkdir()
    (model / "cell.hoc").write_text("create soma\nsoma insert absent\n")
    (tmp_path / "nan.csv").write_text("0\n1\nNaN\n")
    recipe = user_recipe(tmp_path, model, 'g = { targets = "soma.cm", low = 1, high = 2 }')

    def message(*arguments):
        text = refusal("generate", *arguments, "-n", 4, "-o", tmp_path / "d")
        assert not (tmp_path / "d").exists()
        return text

    assert "Did you mean 'scale'" in message("hh-7", "--set=stimulus.scael=2")
    assert "parameters.gl: the range is inverted" in message("hh-7", "--set=parameters.gl.low=9")
    assert "nan.csv, line 3" in message("hh-7", f"--set=stimulus.file={tmp_path}/nan.csv")
    assert "'kca' is not inserted in soma" in message(
        "hh-7", "--set=parameters.gl.targets=soma.kca.gbar"
    )
    assert "absent" in message(recipe)
    (model / "absent.mod").write_text("NEURON { SUFFIX absent }\nBREAKPOINT { x = = }\n")
    assert "absent.mod does not compile under NEURON 9" in message(recipe)
    assert "line 2" in message(recipe)  # and the failure was not cached as a success


@pytest.mark.slow
def test_first_compilations_at_once_share_one_cache(tmp_path):
    shutil.copytree(MODELS / "faulty", tmp_path / "model")
    recipe = user_recipe(tmp_path, "model", 'g = { targets = "soma.cm", low = 1, high = 2 }')
    environment = os.environ | {"FACTORY_CACHE": str(tmp_path / "a cache")}
    jobs = [
        subprocess.Popen(
            command("simulate", recipe, "-o", tmp_path / f"{k}.csv"),
            env=environment, stderr=subprocess.PIPE, text=True,
        )
        for k in range(3)
    ]  # fmt: skip
    assert "".join(job.communicate()[1] for job in jobs).count("Compiling") == 1
    assert len({(tmp_path / f"{k}.csv").read_text() for k in range(3)}) == 1


@pytest.mark.slow
def test_a_dry_run_writes_nothing_and_predicts_the_job(tmp_path):
    result = run(*generate(tmp_path / "d", 1000, "--dry-run", "--workers=1"))
    assert not (tmp_path / "d").exists()
    run(*generate(tmp_path / "d", 1000))
    real = json.loads(run("inspect", tmp_path / "d", "--json").stdout)
    accepted, kilobytes = re.search(r"(\d+)% accepted.*?([\d.]+) kB", result.stdout, re.S).groups()
    assert int(accepted) == pytest.approx(real["status"]["accepted"] / 10, abs=2)
    assert 1000 * float(kilobytes) == pytest.approx(real["bytes"], rel=0.25)
    assert "core-hours" in result.stdout and " files" in result.stdout
    assert "On 1 core: " in result.stdout
