"""Wall time of `factory verify` and `factory release` on one MPI rank and on two."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import factory
import numpy as np
from common import MPIEXEC, parser, print_header, print_row


def seconds(ranks: int, *arguments: object) -> float:
    command = [MPIEXEC, "-n", ranks, sys.executable, "-m", "factory", *arguments, "--workers=1"]
    started = time.monotonic()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.monotonic() - started


def main() -> None:
    options = parser(__doc__)
    options.add_argument("rows", type=int, nargs="?", default=400_000)
    print_header("Command", "One rank (s)", "Two (s)", "Ratio")
    with tempfile.TemporaryDirectory() as scratch:
        data, releases = Path(scratch, "data"), {n: Path(scratch, f"release-{n}") for n in (1, 2)}
        factory.generate_dataset("hh-7", options.parse_args().rows, data, audit=0)
        times_s = {
            "verify": [seconds(ranks, "verify", data) for ranks in releases],
            "release": [seconds(n, "release", data, "-o", path) for n, path in releases.items()],
        }
        assert np.array_equal(*(factory.Dataset(path).index() for path in releases.values()))
    for name, (one_s, two_s) in times_s.items():
        print_row(name, f"{one_s:.1f}", f"{two_s:.1f}", f"{two_s / one_s:.2f}")


if __name__ == "__main__":
    main()
