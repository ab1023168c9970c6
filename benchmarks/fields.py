"""Line-source weights, the segment sum and Welch spectra against their peers, on one thread.

The sum is in float32. Ours gives the total and three groupings, where the BLAS product gives only
the total.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import timeit
from collections.abc import Callable

import lfpykit
import numpy as np
import scipy
from common import print_header, print_row
from factory import signals

RANDOM = np.random.default_rng(0)


def compare(title: str, ours: Callable, peer: Callable, repeats: int = 12) -> float:
    """Prints the best times of calls in turns, and returns ours."""
    times = np.min([[timeit.timeit(f, number=1) for f in (ours, peer)] for _ in range(repeats)], 0)
    print_row(title, *(f"{1000 * t:.1f}" for t in times), f"{times[1] / times[0]:.2f}×")
    return times[0]


def weights(segments: int, contacts: int) -> None:
    start, points = RANDOM.normal(0, 300, (segments, 3)), RANDOM.normal(0, 300, (contacts, 3))
    end, diameter = start + RANDOM.normal(0, 10, start.shape), RANDOM.uniform(0.5, 3, segments)
    cell = lfpykit.CellGeometry(*np.stack([start.T, end.T], axis=2), d=diameter)
    theirs = lfpykit.LineSourcePotential(cell, *points.T).get_transformation_matrix

    def ours() -> np.ndarray:
        return signals.line_source_weights(start, end, diameter, points, threads=1)

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-6)
    compare(f"Weights, {segments:,} segments × {contacts} contacts; LFPykit", ours, theirs)


def segment_sum(segments: int, samples: int, contacts: int) -> str:
    """Cells of 500 segments, in straight branches of 10. A cell has a layer, a segment a slice."""
    cell = np.arange(segments) // 500
    depth_um = RANDOM.uniform(0, 2000, cell[-1] + 1)[cell]
    branches = RANDOM.normal(0, [100, 10], (segments // 10, 2))  # where each starts, and its slope
    heights_um = (branches[:, :1] + branches[:, 1:] * np.arange(10)).ravel()
    groups = {
        "layer": depth_um // 400,
        "slice": (depth_um + heights_um) // 200,
        "soma": np.arange(segments) % 500 == 0,
    }
    matrix = RANDOM.random((contacts, segments), np.float32)
    currents = RANDOM.random((segments, samples), np.float32)
    summer = signals.SegmentSum(matrix, groups, threads=1)
    np.testing.assert_allclose(summer(currents)["total"], matrix @ currents, rtol=1e-3)
    title = (
        f"Sum, {segments:,} segments × {samples} samples × {contacts} contacts; one BLAS product"
    )
    seconds = compare(title, lambda: summer(currents), lambda: matrix @ currents)
    flat = currents.ravel()
    halves = np.split(flat, 2)
    reads = (flat.max, lambda: halves[0] @ halves[1], lambda: flat.view(np.int32).max())
    reading = min(min(timeit.repeat(read, number=1, repeat=5)) for read in reads)
    speeds = (f"{currents.nbytes / t / 1e9:.1f}" for t in (seconds, reading))
    return "{}: {} GB/s, {:.0%} of the {} GB/s of a plain read".format(
        title.partition(";")[0], next(speeds), reading / seconds, next(speeds)
    )


def spectra(dtype: type) -> None:
    traces = RANDOM.standard_normal((500, 6, 2851), dtype)
    compare(
        f"Welch, 3,000 traces of 2,851 samples in {dtype.__name__}; SciPy",
        lambda: signals.welch(traces, 1),
        lambda: scipy.signal.welch(traces, 1000, nperseg=300),
    )


def main() -> None:
    print_header("Job and peer", "Ours (ms)", "Peer (ms)", "Ratio")
    weights(1000, 100)
    weights(100_000, 32)
    bandwidths = [segment_sum(500_000, 400, contacts) for contacts in (1, 6)]
    spectra(np.float32)
    spectra(np.float64)
    print(*bandwidths, sep="\n")


if __name__ == "__main__":
    main()
