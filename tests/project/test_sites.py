"""What real clusters do differently: their variables, their locks and their container runtimes."""

import fcntl
import os
import subprocess
import sys

import factory
import pytest
from factory.parallel import launch
from factory.support.cache import cached
from factory.support.files import new_folder
from factory.support.partials import partial_path, remove_abandoned
from harness import ROOT, container_site, run

LEAVE_A_PARTIAL = """
import pathlib, sys
from factory.support.partials import partial_path
partial_path(pathlib.Path(sys.argv[1])).touch()
"""
KILLED_BUILD = """
import fcntl, os
from factory.support.cache import cached
def refuse(*_): raise OSError(38, "Function not implemented")
fcntl.flock = refuse
cached("topic", ["key"], lambda folder: os._exit(9))
"""


@pytest.mark.parametrize(
    ("variables", "tasks"),
    [
        ({"PMI_SIZE": "1", "OMPI_COMM_WORLD_SIZE": "4"}, 4),
        ({"PMI_SIZE": "2", "SLURM_STEP_NUM_TASKS": "8"}, 2),
        ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "1"}, 1),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "3"}, 3),
    ],
)
def test_an_inherited_size_does_not_hide_the_launchers(monkeypatch, variables, tasks):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setattr(os, "environ", os.environ | variables)
    assert launch.launched_tasks() == tasks


def test_mpich_is_kept_from_long_lines_under_srun_alone(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    launch.prefer_short_pmi_lines()
    assert "MPIR_CVAR_CH4_NETMOD" not in os.environ
    os.environ["SLURM_STEP_NUM_TASKS"] = "2"
    launch.prefer_short_pmi_lines()
    assert os.environ["MPIR_CVAR_CH4_NETMOD"] == "ofi"


@pytest.mark.slow
def test_the_compiler_of_a_hosts_module_is_not_needed(tmp_path):
    environment = os.environ | {"CXX": "/absent/g++", "FACTORY_CACHE": str(tmp_path / "cache")}
    result = run("generate", "izhikevich", "-n", 4, "-o", tmp_path / "data", env=environment)
    assert result.returncode == 0 and result.stderr.count("CXX names /absent/g++") == 1
    assert factory.Dataset(tmp_path / "data").metadata["engine"] == "vector"


@pytest.mark.parametrize("errno", [38, 524])
def test_without_locks_a_killed_build_holds_up_nothing(tmp_path, monkeypatch, errno):
    def refuse(*_):
        raise OSError(errno, "no locks")

    monkeypatch.setenv("FACTORY_CACHE", str(tmp_path))
    assert subprocess.run([sys.executable, "-c", KILLED_BUILD]).returncode == 9
    monkeypatch.setattr(fcntl, "flock", refuse)
    assert (cached("topic", ["key"], lambda to: (to / "made").touch()) / "made").exists()


def test_only_what_no_live_job_writes_is_removed(tmp_path):
    subprocess.run([sys.executable, "-c", LEAVE_A_PARTIAL, tmp_path], check=True)
    ours, elsewhere = partial_path(tmp_path), tmp_path / f".{'a' * 12}-1-{'a' * 16}.partial"
    for path in (ours, elsewhere, old := elsewhere.with_stem(f".{'a' * 12}-1-{'b' * 16}")):
        path.touch()
    os.utime(old, (0, 0))
    remove_abandoned(tmp_path)
    assert set(tmp_path.iterdir()) == {ours, elsewhere}


def test_a_lock_that_everyone_gets_costs_no_job_its_files(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with new_folder(tmp_path / "out") as first:
        (first / "file").touch()
        with pytest.raises(KeyError), new_folder(tmp_path / "out"):
            raise KeyError
    assert (tmp_path / "out/file").exists()

    factory.generate_dataset("hh-7", 8, data := tmp_path / "data", workers=1, audit=0)
    (open_shard := partial_path(data / "shards")).touch()
    factory.generate_dataset("hh-7", 16, data, workers=1, audit=0)
    assert open_shard.exists()


def inside(site, words):
    script = f'source jobs/site.sh; use_image "$FACTORY_GENERATION_IMAGE"; "${{inside[@]}}" {words}'
    return subprocess.run(
        ["bash", "-c", script], cwd=ROOT, env=os.environ | site, capture_output=True, text=True
    )


def test_apptainer_is_handed_the_hosts_mpi(tmp_path):
    site = container_site("apptainer", tmp_path) | {"LD_LIBRARY_PATH": "/dropped"}
    assert inside(site, "printenv LD_LIBRARY_PATH").stdout == ""
    site["FACTORY_HOST_MPI"] = "/opt/mpi/lib:/opt/fabric/lib"
    result = inside(site, "printenv LD_LIBRARY_PATH")
    assert "--bind /opt/mpi/lib,/opt/fabric/lib" in result.stderr
    assert result.stdout.strip() == site["FACTORY_HOST_MPI"]


@pytest.mark.parametrize("runtime", ["apptainer", "shifter"])
def test_a_stand_ins_image_is_read_only_and_has_no_entry_point(tmp_path, runtime):
    site = container_site(runtime, tmp_path)
    assert "Read-only file system" in inside(site, "touch python/written").stderr
    assert inside(site, "doctor").returncode == 127
    assert inside(site, "printenv CXX").stdout.strip() == "/absent/g++"


def test_building_horovod_leaves_an_environments_tensorflow_alone(tmp_path):
    def planned():
        make = ["make", "-n", "horovod", f"VENV={tmp_path}"]
        return subprocess.check_output(make, cwd=ROOT, text=True)

    assert "pip install" in planned()
    (tmp_path / "lib/python3.11/site-packages/tensorflow").mkdir(parents=True)
    assert "pip install" not in planned() and "build_horovod.py" in planned()
