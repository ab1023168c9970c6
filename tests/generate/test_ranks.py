"""Several MPI ranks, job arrays, and what goes wrong among them."""

import os
import resource
import signal
import subprocess
import sys

import factory
import psutil
import pytest
from common import descendants, patched_command
from factory.dataset.layout import list_shards
from factory.dataset.shard import read_shard_log
from factory.generate import job as job_module
from factory.generate.writing import Writer
from generating import ROWS, assert_same, faulty, generate, wait_for
from harness import BIN, ROOT, command, need, run

pytestmark = pytest.mark.slow

TWO_WRITERS = {"generate.pool.mpi.MOST_TEAM_RANKS": 2}


def mpiexec(*arguments):
    need((BIN / "mpiexec").exists(), "the extra `mpich` is not installed")
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([BIN / "mpiexec", *map(str, arguments)], text=True, **pipes)


def outcome(job):
    output = job.communicate(timeout=120)
    return job.returncode, "".join(output)


@pytest.mark.parametrize("rows", [2, 301])
def test_three_ranks_share_one_shard(one_worker, tmp_path, rows):
    status, output = outcome(mpiexec("-n", 3, *command(*generate(tmp_path, rows))))
    assert status == 0 and output.count("done in") == 1
    assert_same(tmp_path, one_worker, rows)
    assert len(list_shards(tmp_path)) <= 2  # the first ends after two seconds


def test_a_refusal_is_printed_once(small_dataset):
    status, output = outcome(mpiexec("-n", 2, *command(*generate(small_dataset, 5, "--seed=1"))))
    assert status == 1 and output.count("seed: 0 in the folder, 1 now") == 1


def test_slow_rows_move_to_the_idle_rank_and_mechanisms_compile_once(tmp_path):
    """The second rank's share all hangs until the time limit, and its cache starts empty."""
    flags = faulty(tmp_path, [0] * 10 + [3] * 10), "-o", tmp_path / "d", "--set=time_limit=0.7"
    launch = patched_command({"generate.pool.mpi.MOST_TEAM_RANKS": 1}, *flags)
    caches = [["-env", "FACTORY_CACHE", tmp_path / name] for name in "ab"]
    status, output = outcome(mpiexec(*caches[0], *launch, ":", *caches[1], *launch))
    assert status == 0 and output.count("Compiling") == 1
    assert output.count("failed on rank 0") >= 2 and output.count("failed on rank 1") >= 2
    assert factory.Dataset(tmp_path / "d").status().tolist() == [0] * 10 + [2] * 10


def test_a_signal_to_one_rank_stops_all_and_saves_their_rows(one_worker, tmp_path):
    job = mpiexec("-n", 3, *patched_command(TWO_WRITERS, *generate(tmp_path, 10**6)[1:]))
    wait_for(lambda: len(list(tmp_path.glob("shards/.*"))) >= 2, job)
    ranks = descendants(job.pid)[1:]
    relay = next(pid for pid in ranks if environment_of(pid).get("PMI_RANK") == "1")
    os.kill(relay, signal.SIGTERM)
    status, output = outcome(job)
    assert status == 75 and output.count("Stopped.") == 1
    assert not list(tmp_path.glob("shards/.*"))
    shards = list_shards(tmp_path)
    assert shards[0].start == 0 and shards[-1].start > 600_000  # both writers saved theirs
    saved = factory.Dataset(tmp_path).parameters(slice(min(shards[0].stop, ROWS)))
    assert (saved == one_worker["parameters"][: len(saved)]).all()


def test_an_error_on_one_rank_ends_all(tmp_path):
    launch = command(*generate(tmp_path / "d", 10**6))
    status, output = outcome(mpiexec(*launch, ":", *launch, "--stage", tmp_path / "absent"))
    assert status != 0 and "Error on rank 1: --stage" in output


def as_task(number, job=7, **more):
    keys = {"JOB_ID": job, "TASK_ID": number, "TASK_COUNT": 3}
    return os.environ | {f"SLURM_ARRAY_{key}": str(value) for key, value in keys.items()} | more


def test_an_array_survives_a_lost_task_and_repairs_damage(one_worker, tmp_path):
    flags = generate(tmp_path, ROWS, "--workers=1")
    lost = subprocess.Popen(command(*flags), env=as_task(1))
    wait_for(lambda: list(tmp_path.glob("shards/.*")), lost)
    lost.kill()
    lost.wait()
    result = run(*flags, env=as_task(0), check=True)  # it takes the parts of task 2 as well
    assert "with other tasks" in result.stdout
    run(*flags, env=as_task(1, SLURM_RESTART_COUNT="1"), check=True)
    assert_same(tmp_path, one_worker)
    assert "Simulating" not in run(*flags, env=as_task(2), check=True).stderr

    smallest = min(list_shards(tmp_path), key=lambda shard: shard.stop - shard.start)
    (tmp_path / smallest.name).write_bytes(b"cut")
    run(*flags, env=as_task(2, job=8), check=True)
    assert_same(tmp_path, one_worker)
    assert not list(tmp_path.glob(".claims*"))


def environment_of(pid):
    """Empty for a process that has just ended, such as a worker's compiler."""
    try:
        return psutil.Process(pid).environ()
    except psutil.Error:
        return {}


def without_locks(*arguments, before=""):
    program = f"""{before}
import fcntl, factory.cli
def refuse(*_): raise OSError(38, "Function not implemented")
fcntl.flock = refuse
factory.cli.main()"""
    launch = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(launch, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_two_jobs_cannot_corrupt_a_folder_even_without_locks(one_worker, tmp_path):
    jobs = [without_locks(*generate(tmp_path / "a", n, "--workers=1")) for n in (900, 1500)]
    for status, text in map(outcome, jobs):
        assert status == 0 and "cannot be locked" in text, text
    run(*generate(tmp_path / "a", 1500), check=True)
    assert_same(tmp_path / "a", one_worker, 1500)

    jobs = [without_locks(*generate(tmp_path / "b", 50, f"--seed={seed}")) for seed in (0, 1)]
    (won, _), (lost, text) = sorted(map(outcome, jobs))
    assert (won, lost) == (0, 1) and "made differently" in text
    assert factory.verify_dataset(tmp_path / "b") == []


@pytest.mark.parametrize("is_index_first", [False, True])
def test_a_job_that_is_overtaken_as_it_ends_leaves_a_whole_index(
    one_worker, tmp_path, monkeypatch, is_index_first
):
    """The other job makes the same rows and more, between this one's last steps."""
    overrides = {"record.downsample": 20}
    folder, update, finish = tmp_path / "data", Writer.update_index, job_module._finish
    factory.generate_dataset("hh-7", 1, folder, overrides=overrides, audit=0)

    def overtaken(writer, shards):
        monkeypatch.setattr(Writer, "update_index", update)
        if is_index_first:
            update(writer, shards)
        # The other began before this one had stored a row, and so makes them all.
        (own := folder / shards[-1].name).rename(hidden := tmp_path / "hidden")
        program = f"""
import factory.generate.job as job, os
finish = job._finish
job._finish = lambda *given: (os.rename({str(hidden)!r}, {str(own)!r}), finish(*given))"""
        status, text = outcome(without_locks(*generate(folder, 60), before=program))
        assert status == 0, text
        if not is_index_first:
            update(writer, shards)

    def finish_slowly(*arguments):
        monkeypatch.setattr(Writer, "update_index", overtaken)
        finish(*arguments)

    monkeypatch.setattr(job_module, "_finish", finish_slowly)
    made = factory.generate_dataset("hh-7", 30, folder, overrides=overrides, audit=0, workers=1)
    assert len(made) == 60
    assert_same(folder, one_worker, 60)
    run(*generate(folder, 60), check=True)
    assert [(shard.start, shard.stop) for shard in list_shards(folder)] == [(0, 1), (1, 60)]


def test_a_full_disk_stops_cleanly(one_worker, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    run(*generate(tmp_path, 100), check=True)
    result = run(*generate(tmp_path, ROWS), preexec_fn=limit_file_size)
    assert result.returncode == 1 and "make room" in result.stderr
    assert "Traceback" not in result.stderr and not list(tmp_path.rglob("*.partial"))
    assert all("not simulated" in fault for fault in factory.verify_dataset(tmp_path))
    assert (
        factory.Dataset(tmp_path).parameters(slice(100)) == one_worker["parameters"][:100]
    ).all()


def test_staging_and_striping(one_worker, tmp_path, monkeypatch):
    (tmp_path / "lfs").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/asked\n')
    (tmp_path / "lfs").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (stage := tmp_path / "stage").mkdir()
    before, overrides = stage.stat().st_mtime_ns, {"record.downsample": 20}
    factory.generate_dataset("hh-7", 50, tmp_path / "d", overrides=overrides, audit=4, stage=stage)
    assert_same(tmp_path / "d", one_worker, 50)
    assert stage.stat().st_mtime_ns > before and not list(stage.iterdir())
    assert (tmp_path / "asked").read_text() == f"setstripe -c 4 -S 4M {tmp_path}/d/shards\n"
    records = [read_shard_log(path)[1] for path in tmp_path.glob("d/shards/*")]
    assert sum(len(record.findings) for record in records) == 1  # three came before any shard


def test_kills_at_random_moments():
    need((BIN / "mpiexec").exists(), "the extra `mpich` is not installed")
    launch = [sys.executable, ROOT / "benchmarks/faults.py", "--kills=6", "--rows=6000"]
    result = subprocess.run(launch, capture_output=True, text=True, timeout=280)
    assert result.returncode == 0, result.stderr
    assert all(int(count) for count in result.stdout.splitlines()[-1].strip("| ").split(" | "))
