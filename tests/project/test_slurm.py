"""The scripts in jobs/, unchanged, on the two-node Slurm that tools/slurm.sh starts."""

import json
import os
import subprocess
import time
from pathlib import Path

import factory
import pytest
from factory.dataset.layout import list_shards
from generating import ROWS, assert_same, generate
from harness import BIN, ROOT, container_site, need
from quick_fits import QUICK_FLAGS, write_circuit


@pytest.fixture
def slurm(tmp_path):
    """Runs a command in the repository, and returns what it prints."""
    settings = Path(os.environ.get("SLURM_CONF", os.devnull)).read_text()
    need("neuro-factory-test" in settings, "no test cluster is running; see tools/slurm.sh")
    site = {"FACTORY_BIN": str(BIN), "SBATCH_OUTPUT": f"{tmp_path}/job-%j.log"}
    site |= {"PYTHONPATH": str(ROOT / "tests/loopback")}

    def call(*arguments, status=0, **variables):
        result = subprocess.run(
            list(map(str, arguments)), cwd=ROOT, env=os.environ | site | variables,
            stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=280,
        )  # fmt: skip
        assert result.returncode == status, result.stderr + logs(tmp_path)
        return result.stdout + result.stderr

    return call


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.rglob("*.log")))


def until(condition, folder):
    deadline = time.monotonic() + 280
    while not condition():
        assert time.monotonic() < deadline, logs(folder)
        time.sleep(0.1)


def wait_for_jobs(slurm, folder, *jobs):
    until(lambda: not slurm("squeue", "--noheader", f"--jobs={','.join(jobs)}"), folder)
    for job in jobs:
        states = {
            word for word in slurm("scontrol", "show", "job", job).split() if "JobState" in word
        }
        assert states == {"JobState=COMPLETED"}, logs(folder)


def test_srun_on_two_nodes(slurm, one_worker, tmp_path):
    launch = "-N2", "-n4", BIN / "factory-generate", *generate(tmp_path / "d", 1000)[1:]
    assert "MPI sees 1" in slurm("srun", "--mpi=none", "-K0", "-W0", *launch, status=1)
    assert not (tmp_path / "d").exists()
    assert "ranks: 4, workers on each: 1, writers: 2" in slurm("srun", "-W0", *launch)
    assert_same(tmp_path / "d", one_worker, 1000)


@pytest.mark.parametrize("runtime", ["bare", "apptainer", "shifter"])
def test_a_job_array(slurm, one_worker, tmp_path, runtime):
    """Neither container runtime runs here, so they have stand-ins."""
    site, tasks = ({}, "0-2") if runtime == "bare" else (container_site(runtime, tmp_path), "0")
    site |= {"FACTORY_CONTAINER_FLAGS": "--flag", "FACTORY_STAGE": str(tmp_path)}
    script = "jobs/generate-array.sbatch", *generate(tmp_path / "d", 1500)[1:]
    job = slurm("sbatch", "--parsable", f"--array={tasks}", *script, **site).strip()
    wait_for_jobs(slurm, tmp_path, job)
    assert_same(tmp_path / "d", one_worker, 1500)
    expected = {"apptainer": "apptainer exec --flag /", "shifter": "an image --flag factory-gen"}
    assert expected.get(runtime, "in one of 3 array tasks") in logs(tmp_path)


def test_a_signalled_job_saves_its_rows_and_requeues_itself(slurm, one_worker, tmp_path):
    script = "jobs/generate.sbatch", *generate(folder := tmp_path / "d", ROWS)[1:]
    job = slurm("sbatch", "--parsable", "-N2", "-n2", *script).strip()
    until(lambda: list(folder.glob("shards/.*")), tmp_path)
    slurm("scancel", "--signal=USR1", job)
    until(lambda: "Stopped." in logs(tmp_path), tmp_path)
    saved = set(list_shards(folder))
    until(lambda: "done in" in logs(tmp_path), tmp_path)
    wait_for_jobs(slurm, tmp_path, job)
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)
    assert saved and saved < set(list_shards(folder))
    assert_same(folder, one_worker)


@pytest.mark.parametrize(
    ("second_task", "state"), [("sleep 3; exit 75", "Restarts=1"), ("exit 1", "=FAILED")]
)
def test_a_late_task_is_waited_for_and_a_failed_one_ends_the_job(
    slurm, tmp_path, second_task, state
):
    """The cluster has KillOnBadExit=1 and a WaitTime of one second."""
    first_task = "exit 75" if "75" in second_task else "sleep 600"
    (stand_in := tmp_path / "factory-generate").write_text(
        f'#!/bin/sh\n[ -n "$SLURM_RESTART_COUNT" ] && exit 0\n'
        f'if [ "$SLURM_PROCID" = 0 ]; then {first_task}; else {second_task}; fi\n'
    )
    stand_in.chmod(0o755)
    script = "jobs/generate.sbatch"
    job = slurm("sbatch", "--parsable", "-N2", "-n2", script, FACTORY_BIN=str(tmp_path)).strip()
    until(lambda: state in slurm("scontrol", "show", "job", job), tmp_path)
    slurm("scancel", "--quiet", job)


def test_the_chain_from_a_recipe_to_a_network(slurm, tmp_path):
    need((BIN / "horovodrun").exists(), "Horovod is not built; `make horovod` builds it")
    site = {"FACTORY_GENERATE_FLAGS": "-N2 -n2", "FACTORY_TRAIN_FLAGS": "-N1 -n2"}
    site |= {"FACTORY_RELEASE_FLAGS": "-N2 -n2"}
    flags = "hh-4e", "-n", 200, "--audit=0", "--", "--epochs=1", "--width=8", "--network=default"
    lines = slurm(
        "jobs/chain.sh", out := tmp_path / "my data", *flags, **site, FACTORY_LICENCE="CC0"
    )
    wait_for_jobs(slurm, tmp_path, *lines.split()[1::2])
    release = factory.Dataset(out / "release")
    assert release.header.release["licence"] == "CC0"
    run = json.loads((out / "run/run.json").read_text())
    assert run["calibration"] and run["training_rows"] == len(release.accepted("train"))
    assert "[0]<stderr>:" in logs(out)  # how horovodrun marks a rank's lines


def test_a_cell_is_fitted_on_each_node(slurm, tmp_path):
    resistances_mohm = {"a": 80, "b": 160}
    for name, resistance_mohm in resistances_mohm.items():
        (tmp_path / name).mkdir()
        write_circuit(tmp_path / name / "cell.csv", resistance_mohm)
    script = "jobs/fit.sbatch", "--each", tmp_path / "a", tmp_path / "b", "-o", tmp_path / "fits"
    job = slurm("sbatch", "--parsable", "-N2", "-n2", *script, *QUICK_FLAGS).strip()
    wait_for_jobs(slurm, tmp_path, job)
    assert len((tmp_path / "fits/cells.csv").read_text().splitlines()) == 3
    for name in resistances_mohm:
        assert factory.load_fit(tmp_path / "fits" / name).values["e_leak"] == pytest.approx(
            -68, abs=0.2
        )
