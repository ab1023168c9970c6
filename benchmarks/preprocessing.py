"""The C++ preprocessing against NumPy and SciPy, in float32, on simulated traces."""

import tempfile
import timeit
from collections.abc import Callable

import factory
import numpy as np
from common import print_header, print_row
from factory import signals
from scipy.signal import resample_poly

ROWS, SCALE = 256, 5 / 512


def log_compress(v: np.ndarray) -> np.ndarray:
    out = v - (v.min(axis=-1, keepdims=True) - 1)
    return np.log10(out, out=out)


def standardise(v: np.ndarray) -> np.ndarray:
    out = v - v.mean(axis=-1, keepdims=True)
    out *= np.sqrt(v.shape[-1] / np.einsum("ij,ij->i", out, out))[:, None]
    return out


def find_spikes(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    above = v > 20
    owners, samples = np.divmod(np.flatnonzero(above[:, 1:] > above[:, :-1]), v.shape[1] - 1)
    return owners, samples + 1


def quantise(v: np.ndarray) -> np.ndarray:
    scaled = np.multiply(v, 1 / SCALE, dtype=float)  # float32 would round the wrong way at times
    if not -(2**31) < scaled.min() <= scaled.max() < 2**31:
        raise ValueError("does not fit")
    return np.rint(scaled, out=scaled).astype(np.int32)


PAIRS: dict[str, tuple[Callable, Callable]] = {
    "log10(1 + V − min V)": (signals.log_compress, log_compress),
    "Standardising": (signals.standardise, standardise),
    "Down-sampling by 5": (
        lambda v: signals.downsample(v, 5),
        lambda v: resample_poly(v, 1, 5, axis=-1, padtype="edge"),
    ),
    "Spike detection": (lambda v: signals.find_spikes(v, 20), find_spikes),
    "Quantising": (lambda v: signals.quantise(v, SCALE), quantise),
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        traces = factory.generate_dataset("hh-7", ROWS, folder, audit=0).signal("voltage")[:, 0]
    print_header("Step", "Ours (µs per trace)", "NumPy or SciPy", "Ratio")
    totals = np.zeros(2)
    for name, pair in PAIRS.items():
        np.testing.assert_allclose(*(step(traces) for step in pair), atol=1e-3)
        times = [min(timeit.repeat(lambda f=step: f(traces), number=3, repeat=15)) for step in pair]
        totals += (times_us := np.array(times) / 3 / ROWS * 1e6)
        print_row(name, *(f"{t:.1f}" for t in times_us), f"{times[1] / times[0]:.1f}×")
    print_row("All five", *(f"{t:.1f}" for t in totals), f"{totals[1] / totals[0]:.1f}×")


if __name__ == "__main__":
    main()
