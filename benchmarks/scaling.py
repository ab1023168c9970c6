"""Two workers against one, and memory and size as a dataset grows tenfold. Linux only."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import factory
from common import BBP_CELLS, case, descendants, generate_command, parser, print_header, print_row
from factory.dataset.summary import summarise

ROWS = {BBP_CELLS[0]: 2000, "hh-7": 40_000}
FEW = 16


def peak_mb(pid: int) -> float:
    """The peak resident memory of a process."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def run(name: str, bbp: Path, rows: int, *flags: str) -> tuple[float, float, float, float]:
    """Seconds, MB of the main process, MB of a worker with its NEURON, and bytes per sample."""
    with tempfile.TemporaryDirectory() as folder:
        command = generate_command(*case(name, bbp), Path(folder), "-n", rows, *flags)
        started, main_mb, worker_mb = time.monotonic(), 0.0, 0.0
        job = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while job.poll() is None:
            with suppress(OSError, IndexError):  # a process may end as it is read
                main_mb = peak_mb(job.pid)
                if Path(folder, "dataset.h5").exists():  # start-up is over
                    for pid in descendants(job.pid):
                        worker_mb = max(worker_mb, sum(map(peak_mb, [pid, *descendants(pid)])))
            time.sleep(0.05)
        seconds = time.monotonic() - started
        return seconds, main_mb, worker_mb, summarise(factory.Dataset(folder))["bytes_per_sample"]


def main() -> None:
    bbp = parser(__doc__).parse_args().bbp
    print_header("Cell", "Rows per second, one worker", "Two workers", "Ratio")
    for name, rows in ROWS.items():
        start_up_s = min(run(name, bbp, FEW, "--audit=0")[0] for _ in range(2))
        seconds = [run(name, bbp, FEW + rows, "--audit=0", f"--workers={k}")[0] for k in (1, 2)]
        one, two = (rows / (total_s - start_up_s) for total_s in seconds)
        print_row(name, f"{one:,.0f}", f"{two:,.0f}", f"{two / one:.2f}×")
    print()
    print_header(
        "Cell", "Rows", "Main process (MB)", "Worker and its NEURON (MB)", "Bytes per sample"
    )
    for name, most in ROWS.items():
        for rows in (most // 10, most):
            _, main_mb, worker_mb, size = run(name, bbp, rows, "--audit=6")
            print_row(name, f"{rows:,}", f"{main_mb:.0f}", f"{worker_mb:.0f}", f"{size:.2f}")


if __name__ == "__main__":
    main()
