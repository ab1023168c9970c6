"""Wall time of `factory verify` and `factory release` on one MPI rank and on two."""

import hashlib
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import factory
from common import MPIEXEC, parser, print_header, print_row
from factory.dataset.index import read_index
from factory.dataset.parts import parts_of, read_blocks

_ORDER = (1, 2, 2, 1)  # of ranks, so that neither gains from coming first


def seconds(ranks: int, *arguments: object) -> float:
    command = [MPIEXEC, "-n", ranks, sys.executable, "-m", "factory", *arguments, "--workers=1"]
    started = time.monotonic()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.monotonic() - started


def checksum_of_rows(folder: Path) -> str:
    """Not of the files, in which a few bytes of HDF5's own differ from run to run."""
    header, shards = read_index(folder)
    digest = hashlib.sha256()
    for block in read_blocks(folder, header, parts_of(header, shards)):
        for values in block.arrays.values():
            digest.update(values.tobytes())
        for chunks in block.chunks.values():
            digest.update(b"".join(chunks))
    return digest.hexdigest()


def main() -> None:
    options = parser(__doc__)
    options.add_argument("rows", type=int, nargs="?", default=400_000)
    times_s = {command: {1: [], 2: []} for command in ("verify", "release")}
    checksums = set()
    with tempfile.TemporaryDirectory() as scratch:
        data, release = Path(scratch, "data"), Path(scratch, "release")
        factory.generate_dataset("hh-7", options.parse_args().rows, data, audit=0)
        for ranks in _ORDER:
            times_s["verify"][ranks].append(seconds(ranks, "verify", data))
            times_s["release"][ranks].append(seconds(ranks, "release", data, "-o", release))
            checksums.add(checksum_of_rows(release))
            shutil.rmtree(release)  # its gigabytes in the page cache would slow the next run
    assert len(checksums) == 1, "The releases differ."
    print_header("Command", "One rank (s)", "Two (s)", "Ratio")
    for command, runs_s in times_s.items():
        each = (", ".join(f"{run_s:.1f}" for run_s in own) for own in runs_s.values())
        print_row(command, *each, f"{sum(runs_s[2]) / sum(runs_s[1]):.2f}")


if __name__ == "__main__":
    main()
