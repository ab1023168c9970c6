"""What a user waits for: a second start, a call of a ready Simulator, and preparing many cells."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import factory
import numpy as np
from common import BBP_CELLS, case, cpu_seconds, generate_command, parser, print_header, print_row


def second_start_s(bbp: Path, folder: Path) -> float:
    command = [sys.executable, "-m", "factory", "simulate", "bbp", "-o", str(folder / "trace.csv")]
    command.append(f"--set=cell.path={bbp / BBP_CELLS[0]}")
    return float(np.median([cpu_seconds(command) for _ in range(6)][1:]))


def call_ms(bbp: Path) -> float:
    """Of one row that is two steps long, and so nearly all overhead."""
    recipe, overrides = case(BBP_CELLS[0], bbp)
    overrides |= {"duration": 0.05, "stimulus.kind": "step", "stimulus.amplitude": 0.1}
    with factory.Simulator(recipe, overrides=overrides) as simulator:
        row, times_s = simulator.sample(1), []
        for _ in range(50):
            started = time.perf_counter()
            simulator(row)
            times_s.append(time.perf_counter() - started)
    return 1e3 * float(np.median(times_s))


def preparation_s(bbp: Path, cores: int) -> tuple[float, float]:
    """Wall time for a row of each cell with the audit, from an empty cache and from a full one.

    The job is held to as many cores as it has workers, since NEURON's compiler takes all it finds.
    """
    own, times_s = sorted(os.sched_getaffinity(0))[:cores], []
    with tempfile.TemporaryDirectory() as folder:
        flags = "-n", len(list(bbp.iterdir())), f"--workers={cores}"
        for name in ("cold", "warm"):
            command = generate_command("bbp", {"cell.path": bbp}, Path(folder, name), *flags)
            started = time.monotonic()
            subprocess.run(
                command, check=True, capture_output=True,
                env=os.environ | {"FACTORY_CACHE": f"{folder}/cache"},
                preexec_fn=lambda: os.sched_setaffinity(0, own),
            )  # fmt: skip
            times_s.append(time.monotonic() - started)
    return times_s[0], times_s[1]


def main() -> None:
    bbp = parser(__doc__).parse_args().bbp
    print_header("Job", "Time")
    with tempfile.TemporaryDirectory() as folder:
        print_row(
            "A second `factory simulate bbp`", f"{second_start_s(bbp, Path(folder)):.2f} CPU s"
        )
    print_row("A call of a ready `Simulator`", f"{call_ms(bbp):.1f} ms")
    one, two = (preparation_s(bbp, cores) for cores in (1, 2))
    for cache, alone_s, both_s in zip(("an empty", "a full"), one, two, strict=True):
        title = f"{len(list(bbp.iterdir()))} cells with {cache} cache, on one worker and on two"
        print_row(title, f"{alone_s:.0f} s, {both_s:.0f} s ({alone_s / both_s:.2f}×)")


if __name__ == "__main__":
    main()
