"""The job of Baratham (2021) in small: many Blue Brain cells through `jobs/chain.sh`, with a kill.

It needs the two-node Slurm of `tools/slurm.sh`, whose processes it can see, and a folder of
interneurons' packages. It prints the CPU time of each stage, which is what a larger job multiplies.
"""

import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import factory
import psutil
from common import ROOT, parser, print_row
from factory.dataset.layout import list_shards

_POLL_S = 1.0


def job_processes() -> list[psutil.Process]:
    found = []
    for step in psutil.process_iter(["name"]):
        with suppress(psutil.Error):
            found += step.children(recursive=True) if step.info["name"] == "slurmstepd" else []
    return found


class Meter:
    """The CPU seconds of Slurm's jobs, by stage. Sampled, as a killed process reports nothing."""

    def __init__(self) -> None:
        self.seconds, self._last = Counter[str](), 0.0

    def sample(self, stage: str) -> None:
        total = 0.0
        for process in job_processes():
            with suppress(psutil.Error):
                total += sum(process.cpu_times()[:4])  # with its children that have ended
        self.seconds[stage] += max(total - self._last, 0)
        self._last = total


def submit(out: Path, flags: list[str]) -> dict[str, str]:
    """Each job's name by its number."""
    site = {f"FACTORY_{step}_FLAGS": "--nodes=2 --ntasks=2" for step in ("GENERATE", "RELEASE")}
    site |= {"FACTORY_BIN": str(Path(sys.executable).parent), "FACTORY_LICENCE": "CC-BY-NC-SA-4.0"}
    command = [ROOT / "jobs/chain.sh", out, *flags]
    words = subprocess.check_output(command, env=os.environ | site, text=True).split()
    return dict(zip(words[1::2], words[::2], strict=True))


def follow(jobs: dict[str, str], out: Path, meter: Meter, kill_at_rows: int | None) -> None:
    """Until they have all left the queue."""
    preparing = "prepare" if kill_at_rows else "prepare again"
    query = ["squeue", "--noheader", "--format=%i %T", f"--jobs={','.join(jobs)}"]
    while lines := subprocess.check_output(query, text=True).splitlines():
        time.sleep(_POLL_S)
        job = next((line.split()[0] for line in lines if "PENDING" not in line), None)
        stage = jobs.get(job, "waiting")
        if stage == "generate":
            log = out / f"generate-{job}.log"
            started = log.exists() and "Simulating" in log.read_text()
            stage = "simulate" if started else preparing
        meter.sample(stage)
        if kill_at_rows and stage == "simulate" and stored_rows(out) >= kill_at_rows:
            kill_a_node(job)
            kill_at_rows = None


def kill_a_node(job: str) -> None:
    """SIGKILL for all of the second task. scancel would first let it save its rows."""
    for process in job_processes():
        with suppress(psutil.Error):
            variables = process.environ()
            if (variables.get("SLURM_JOB_ID"), variables.get("SLURM_PROCID")) == (job, "1"):
                process.kill()


def stored_rows(out: Path) -> int:
    return sum(shard.stop - shard.start for shard in list_shards(out / "dataset"))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("cells", type=Path, help="a folder of packages")
    options.add_argument("out", type=Path)
    options.add_argument("--rows", type=int, default=120_000)
    given = options.parse_args()
    flags = ["bbp-interneurons", f"--set=cell.path={given.cells}", "-n", str(given.rows)]
    flags += [f"--set=stimulus.file={given.shared / 'cells/chaotic_2.csv'}"]
    flags += ["--set=stimulus.dt=0.025", "--", "--epochs=1"]

    meter = Meter()
    follow(submit(given.out, flags), given.out, meter, given.rows // 4)
    print(f"Killed with {stored_rows(given.out):,} rows stored.", flush=True)
    follow(submit(given.out, flags), given.out, meter, None)

    factory.load_run(given.out / "run")  # which stops unless the whole chain has finished
    with factory.Dataset(given.out / "release") as release:
        print(f"{len(release):,} rows of {len(release.header.design.variants)} cells.")
    size = sum(path.stat().st_size for path in (given.out / "dataset").rglob("*.h5"))
    print(f"{size / given.rows:,.0f} bytes for each row.")
    print_row("Stage", "CPU seconds")
    for stage, seconds in meter.seconds.items():
        print_row(stage, f"{seconds:,.0f}")


if __name__ == "__main__":
    main()
