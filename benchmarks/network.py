"""Brunel's network against NEST, at full size: speed, memory, rate, CV and spectral peaks."""

import os
import subprocess
import sys
import time
from dataclasses import astuple

import numpy as np
from common import print_header, print_row
from factory.models.brunel.circuit import Point, run_network, sample_of
from factory.models.brunel.recipe import BrunelCircuit, Spread
from factory.models.brunel.statistics import CV_NEURONS, mean_cv
from factory.signals import welch
from nest_network import run_nest

POINTS = {
    "": Point(2, 5, 0.1), "A": Point(2, 3.5, 0.25), "B": Point(4, 7, 0.15),
    "C": Point(0.9, 7, 0.25), "D": Point(2.8, 5.5, 0.05), "E": Point(2, 4.5, 0.35),
}  # fmt: skip
START_MS, OUR_SEEDS, NEST_SEEDS = 150, 12, 3


def run_ours(point: Point, duration_ms: int, seed: int) -> dict:
    """As NEST's, `seconds` leaves out the wiring."""
    network, times = BrunelCircuit(), [time.process_time()]
    for samples in (2, duration_ms + 1):
        run = run_network(network, Spread(), point, seed, samples, sample_of(network, CV_NEURONS))
        times.append(time.process_time())
    (wiring, whole), counts = np.diff(times), run.counts.sum(axis=0)[START_MS:]
    return {
        "wiring": wiring,
        "seconds": whole - wiring,
        "rate": 1000 * counts.mean() / network.neurons,
        "cv": mean_cv(run.spikes.after(START_MS)),
        "power": welch(counts, 1)[1],
    }


def peak_mb(point: Point) -> float:
    """Of a whole process that runs the network for 3 s."""
    program = f"import network; network.run_ours(network.{point!r}, 3000, 0)"
    child = subprocess.Popen([sys.executable, "-c", program], cwd=sys.path[0])
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1024


def mean(runs: list[dict], key: str) -> np.ndarray:
    return np.mean([run[key] for run in runs], axis=0)


def spread(runs: list[dict], key: str, digits: int) -> str:
    return f"{mean(runs, key):.{digits}f} ± {np.std([run[key] for run in runs], ddof=1):.{digits}f}"


def main() -> None:
    print(f"Peak memory at the highest rate: {peak_mb(POINTS['A']):.0f} MB")
    print_header(
        "Point", "η, g, J", "CPU s for 1 s: ours, NEST", "Rate (Hz): ours, NEST", "CV: ours, NEST",
        "Peak (Hz)", "Wiring (s): ours, NEST",
    )  # fmt: skip
    for name, point in POINTS.items():
        duration_ms, ours, nest = 450 if name == "A" else 1150, [], []
        for seed in range(OUR_SEEDS):  # in turns, so that both meet the same machine
            ours.append(run_ours(point, duration_ms, seed))
            if seed % (OUR_SEEDS // NEST_SEEDS) == 0:
                nest.append(run_nest(*astuple(point), duration_ms, seed + 1, 1))
        our_s, nest_s = (1000 * mean(runs, "seconds") / duration_ms for runs in (ours, nest))
        print_row(
            name,
            ", ".join(f"{value:g}" for value in astuple(point)),
            f"{our_s:.2f}, {nest_s:.1f} ({nest_s / our_s:.0f}×)",
            ", ".join(spread(runs, "rate", 2) for runs in (ours, nest)),
            ", ".join(spread(runs, "cv", 3) for runs in (ours, nest)),
            f"{mean(ours, 'power').argmax() / 0.3:.0f}",
            ", ".join(f"{mean(runs, 'wiring'):.2f}" for runs in (ours, nest)),
        )


if __name__ == "__main__":
    main()
