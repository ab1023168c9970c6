"""Kill workers, ranks and whole jobs at seeded random moments; no row may be lost or changed.

Shards end every 0.2 s here, so that kills also land in the middle of writing. Linux only.
"""

import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import factory
import h5py
import numpy as np
from common import MPIEXEC, descendants, parser, patched_command, print_header, print_row
from factory.dataset.layout import list_shards

SETTINGS = {
    "generate.storing.FIRST_SHARD_S": 0.2,
    "generate.storing.LONGEST_SHARD_S": 0.2,
    "generate.pool.mpi.MOST_TEAM_RANKS": 2,  # three ranks then have two writers and a relay
}
OVERRIDES = {"record.downsample": 20}
KINDS = ("a worker", "a rank", "the whole job")


def start(folder: Path, rows: int, over_mpi: bool) -> subprocess.Popen:
    flags = ["hh-7", "-n", rows, "-o", folder, "--set=record.downsample=20", "--audit=0"]
    command = patched_command(SETTINGS, *flags, f"--workers={1 if over_mpi else 2}")
    launcher = [MPIEXEC, "-n", "3"] if over_mpi else []
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
    return subprocess.Popen([*launcher, *command], stderr=subprocess.PIPE, text=True, **quiet)


def victims(job: subprocess.Popen, kind: str, chance: random.Random) -> list[int]:
    if kind == "the whole job":
        return [job.pid, *descendants(job.pid)]
    mark = b"parallel.child" if kind == "a worker" else b"main_generate"
    found = []
    for pid in descendants(job.pid):
        with suppress(OSError):
            found += [pid] * (mark in Path(f"/proc/{pid}/cmdline").read_bytes())
    return [chance.choice(found)] if found else []


def check(folder: Path, reference: Path) -> None:
    assert factory.verify_dataset(folder) == []
    shards = list_shards(folder)
    assert all(one.stop == next_one.start for one, next_one in pairwise(shards)), "doubled rows"
    assert not list(folder.rglob("*.partial"))
    with h5py.File(folder / "dataset.h5") as ours, h5py.File(reference / "dataset.h5") as theirs:
        for name in ("parameters", "status", "reason", "split", "signals/voltage"):
            np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


def finish(folder: Path, reference: Path, rows: int) -> None:
    job = start(folder, rows, over_mpi=False)
    errors = job.communicate(timeout=600)[1]
    assert job.returncode == 0, errors
    check(folder, reference)
    shutil.rmtree(folder)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--kills", type=int, default=100)
    options.add_argument("--rows", type=int, default=12_000)
    options.add_argument("--seed", type=int, default=0)
    given = options.parse_args()
    chance, kills, datasets = random.Random(given.seed), Counter[str](), 1
    with tempfile.TemporaryDirectory() as scratch:
        folder, reference = Path(scratch, "killed"), Path(scratch, "reference")
        factory.generate_dataset(
            "hh-7", given.rows, reference, overrides=OVERRIDES, workers=1, audit=0
        )
        while kills.total() < given.kills:
            kind = KINDS[1 + (kills[KINDS[1]] > kills[KINDS[2]])]
            saved = set(list_shards(folder))
            job = start(folder, given.rows, over_mpi=kind == "a rank" or chance.random() < 0.3)
            if chance.random() < 0.85:  # otherwise the kill comes during start-up
                next((line for line in job.stderr if line.startswith("Simulating")), None)
            for turn in ("a worker", kind):
                time.sleep(chance.uniform(0, 1.5))
                chosen = victims(job, turn, chance) if job.poll() is None else []
                for pid in chosen:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                kills[turn] += bool(chosen)
                if kills.total() == given.kills:
                    break
            errors = job.communicate(timeout=600)[1]
            assert "Traceback" not in errors, errors
            assert saved <= set(list_shards(folder)), "saved rows were lost"
            if job.returncode == 0 and kills.total() < given.kills:
                check(folder, reference)
                shutil.rmtree(folder)
                datasets += 1
            print(f"Kills: {kills.total()}", file=sys.stderr, flush=True)
        finish(folder, reference, given.rows)
    print_header(*(f"Kills of {kind}" for kind in KINDS), "Datasets finished and found equal")
    print_row(*(kills[kind] for kind in KINDS), datasets)


if __name__ == "__main__":
    main()
