"""CPU time per row through the whole of `factory-generate`, beside NEURON, CoreNEURON and Arbor.

Ours is the difference between a small job and a large one, with one worker and no audit. That
counts sampling, simulating, compressing, writing and checksums, and leaves out start-up.
Every time, ours and the peers', is the best of three.

CoreNEURON and Arbor run several copies at once, to fill their loops. The manual's figures are for
AVX2: on a processor with AVX-512, set FACTORY_CXXFLAGS=-mno-avx512f to repeat them.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import BBP_CELLS, case, cpu_seconds, generate_command, parser, print_header, print_row

ROWS = {BBP_CELLS[0]: 512, BBP_CELLS[1]: 768, "mainen-10": 512, "hh-7": 8192}
PEERS = ("NEURON", "CoreNEURON", "Arbor")
FEW = 16


def ours(name: str, bbp: Path, many: int) -> float:
    return ours_in_turn([name], bbp, many)[0]


def ours_in_turn(names: list[str], bbp: Path, many: int) -> list[float]:
    """Each round times all the jobs, so that a machine whose speed drifts treats them alike."""

    def job_s(name: str, rows: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            flags = "-n", rows, "--workers=1", "--audit=0", "--engine=vector"
            return cpu_seconds(generate_command(*case(name, bbp), Path(folder), *flags))

    rounds = [[[job_s(name, FEW + n) for n in (0, many)] for name in names] for _ in range(3)]
    return [(large_s - small_s) / many for small_s, large_s in np.min(rounds, axis=0)]


def peer(which: str, name: str, bbp: Path) -> tuple[float, int]:
    command = [sys.executable, Path(__file__).with_name("peers.py"), which, name, "--bbp", bbp]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, spikes = output.split()[-2:]
    return float(seconds), int(spikes)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=list(ROWS))
    arguments = options.parse_args()
    print_header("Cell", "Ours (ms)", *(f"{name} (ms)" for name in PEERS), "Peers' spike counts")
    for name in arguments.names:
        # A shared machine's speed drifts, so NEURON is timed on both sides of ours.
        before = peer(PEERS[0], name, arguments.bbp)
        own_s = ours(name, arguments.bbp, ROWS[name])
        results = [peer(which, name, arguments.bbp) for which in PEERS]
        results[0] = min(before, results[0])
        cells = [f"{1e3 * seconds:,.1f} ({seconds / own_s:.0f}×)" for seconds, _ in results]
        print_row(name, f"{1e3 * own_s:.2f}", *cells, ", ".join(str(n) for _, n in results))


if __name__ == "__main__":
    main()
