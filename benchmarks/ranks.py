"""64 MPI ranks on this machine: memory, start-up, messages and file operations. Needs strace.

Counts per row include start-up and ending, so a long job has fewer.
"""

import re
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from common import (
    BBP_CELLS,
    MPIEXEC,
    cpu_seconds,
    descendants,
    generate_command,
    parser,
    print_header,
    print_row,
)

# Each rank notes every message that it sends, where the launcher's output collects it.
COUNTING = """
import atexit, factory.cli, factory.generate.pool.mpi as mpi
sent, send = [], mpi.Mailbox.send
mpi.Mailbox.send = lambda *arguments: (sent.append(1), send(*arguments))
atexit.register(lambda: print(f"sent {len(sent)};"))
factory.cli.main()
"""


def memory_mb(pid: int) -> tuple[float, float]:
    """Resident, and resident with each shared page divided among those that share it."""
    text = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return tuple(int(re.search(rf"^{key}: +(\d+)", text, re.M)[1]) / 1024 for key in ("Rss", "Pss"))


def run(cell: Path, ranks: int, rows: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, trace = Path(scratch, "dataset"), Path(scratch, "trace")
        python, _, _, *flags = generate_command("bbp", {"cell.path": cell}, folder, "-n", rows)
        # Without -f only the ranks are traced. Their workers never touch the dataset.
        traced = f'exec strace -qy -e trace=%file,%desc -o {trace}.$PMI_RANK "$@"'
        command = [MPIEXEC, "-n", str(ranks), "sh", "-c", traced, "sh", python, "-c", COUNTING]
        job = subprocess.Popen([*command, *flags, "--audit=0"], stdout=subprocess.PIPE, text=True)
        memory = np.zeros(2)
        while job.poll() is None:
            total = np.zeros(2)
            for pid in descendants(job.pid):
                with suppress(OSError, TypeError):
                    total += (
                        memory_mb(pid) if Path(f"/proc/{pid}/comm").read_text() != "strace\n" else 0
                    )
            memory = np.maximum(memory, total / ranks)
            time.sleep(3)
        assert job.returncode == 0
        lines = (
            line for path in Path(scratch).glob("trace.*") for line in path.open(errors="ignore")
        )
        return {
            "messages": sum(map(int, re.findall(r"sent (\d+);", job.stdout.read()))),
            "operations": sum(str(folder) in line for line in lines),
            "files": len(list(folder.rglob("*.h5"))),
            "bytes": sum(path.stat().st_size for path in folder.rglob("*.h5")),
            "resident": memory[0],
            "proportional": memory[1],
        }


def start_up(cell: Path, ranks: int) -> tuple[float, float]:
    """Wall and CPU seconds of a job with one row for each rank."""
    with tempfile.TemporaryDirectory() as scratch:
        command = generate_command("bbp", {"cell.path": cell}, Path(scratch), "-n", ranks)
        started = time.monotonic()
        seconds = cpu_seconds([MPIEXEC, "-n", str(ranks), *command, "--audit=0"])
        return time.monotonic() - started, seconds


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--ranks", type=int, default=64)
    given = options.parse_args()
    cell, ranks = given.bbp / BBP_CELLS[1], given.ranks
    start_up(cell, 1)  # fills the cache of compiled code
    wall_s, cpu_s = start_up(cell, ranks)
    rows = 64 * ranks
    found = run(cell, ranks, rows)
    print_header("Quantity", f"{ranks} ranks, {rows:,} rows of {cell.name}")
    print_row("Start-up and ending", f"{wall_s:.0f} s; {cpu_s / ranks:.1f} CPU s per rank")
    memory = "{resident:.0f} MB resident; {proportional:.0f} MB with shared pages divided"
    print_row("A rank and its worker", memory.format(**found))
    print_row("Messages per row", f"{found['messages'] / rows:.2f}")
    print_row("File operations on the dataset, per row", f"{found['operations'] / rows:.2f}")
    print_row("Files", found["files"])
    print_row("Bytes per row", f"{found['bytes'] / rows:,.0f}")


if __name__ == "__main__":
    main()
