"""The connection tests against NumPy, and the simulation against Brian2, on one core."""

import multiprocessing
import os
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np  # noqa: E402
import scipy.signal  # noqa: E402
import scipy.stats  # noqa: E402, F401
from brian_neuron import standalone  # noqa: E402
from common import print_header, print_row  # noqa: E402
from factory.connectivity.cases import Case  # noqa: E402
from factory.connectivity.curves import among, fastest, simulate_case  # noqa: E402
from factory.connectivity.detect import detect  # noqa: E402
from factory.engines.point_neurons import DT_MS, drive_neuron  # noqa: E402
from factory.models import load_recipe, prepare_model  # noqa: E402
from factory.signals.trains import Trains  # noqa: E402

WINDOW, NOISY = 200, {"imaging.snr": 40}


def seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def numpy_shuffle_test(case: Case) -> np.ndarray:
    """One gather for each STA, in single precision, summed by BLAS."""
    windows, random = (
        np.lib.stride_tricks.sliding_window_view(case.signal, WINDOW),
        np.random.default_rng(0),
    )
    p_values = []
    for train in range(len(case.trains)):
        spikes = case.trains[train]
        intervals = random.permuted(np.tile(np.diff(spikes, prepend=0), (100, 1)), axis=1)
        heights = []
        for steps in (spikes, *np.cumsum(intervals, axis=1)):
            chosen = steps[: np.searchsorted(steps, len(windows))]
            heights.append(np.ptp(np.ones(len(chosen), np.float32) @ windows[chosen]) / len(chosen))
        p_values.append(max(1, np.sum(np.array(heights[1:]) >= heights[0])) / 100)
    return np.array(p_values)


def numpy_by_index(case: Case) -> None:
    """The same STAs as NumPy is most often written, with an array of indices."""
    random = np.random.default_rng(0)
    for train in range(len(case.trains)):
        intervals = np.tile(np.diff(case.trains[train], prepend=0), (101, 1))
        for steps in np.cumsum(random.permuted(intervals, axis=1), axis=1):
            chosen = steps[steps <= len(case.signal) - WINDOW]
            np.ptp(case.signal[chosen[:, None] + np.arange(WINDOW)].mean(axis=0))


def default_alone(minutes: int) -> tuple[float, float]:
    """Seconds, and the peak memory in GB of a process that also simulates the recording."""
    case = simulate_case("wiring", NOISY | {"duration": 60_000 * minutes}, 0)
    return seconds(lambda: detect(case, "default")), resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss / 1e6


def main() -> None:
    case = simulate_case("wiring", NOISY, 0)
    top = fastest(case)
    tenth, few = (among(top, np.arange(every // 2, 300, every)) for every in (10, 50))
    numpy_s, index_s = (
        seconds(lambda: numpy_shuffle_test(tenth)),
        seconds(lambda: numpy_by_index(few)),
    )
    shuffle_s = seconds(lambda: detect(top, "height"))
    print_header("Job", "Ours (s)", "Against (s)", "Ratio")
    for name, some, some_s in (("at its best", tenth, numpy_s), ("by index arrays", few, index_s)):
        scaled_s = some_s * top.trains.counts.sum() / some.trains.counts.sum()
        title = f"Shuffle test, 300 trains; NumPy {name}, scaled from {len(some.trains)}"
        print_row(title, f"{shuffle_s:.2f}", f"{scaled_s:.0f}", f"{scaled_s / shuffle_s:.0f}")

    found = {}
    for minutes in (10, 60):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found[minutes] = pool.submit(default_alone, minutes).result()
    (short_s, _), (long_s, long_gb) = found.values()
    print_row(
        "Default, 13,000 trains; NumPy's shuffle test on those 30",
        f"{short_s:.2f}",
        f"{numpy_s:.1f}",
        f"{numpy_s / short_s:.1f}",
    )
    print_row(
        f"Default, an hour, in {long_gb:.1f} GB; 10 minutes",
        f"{long_s:.1f}",
        f"{short_s:.2f}",
        f"{long_s / short_s:.1f}",
    )
    simulation()


def simulation() -> None:
    """Both get the same spikes, drawn beforehand, and keep the voltage at every step."""
    recipe = load_recipe("wiring", {"duration": 10_000, "inputs.unconnected": 0})
    model = prepare_model(recipe, "auto")
    experiment = model.run(np.array([15.0]), 0)
    weights_ns = experiment.weights_ns[0, 1:]
    # Brian2 takes one spike of a train in a step.
    trains = [np.unique(experiment.trains[train]) for train in range(1, len(experiment.trains))]
    inputs = Trains.of_counts(np.array(list(map(len, trains))), np.concatenate(trains), DT_MS)

    def ours() -> np.ndarray:
        return drive_neuron("adex", inputs, weights_ns, model.steps)[0]

    ours_s = min(seconds(ours) for _ in range(5))
    brian_s, brian_mv = standalone(inputs, weights_ns, model.steps)
    difference_mv = np.median(np.abs(ours() - brian_mv))
    print_row(
        f"Simulating 10 s with 6,500 inputs; Brian2's C++ mode ({difference_mv:.1g} mV apart)",
        f"{ours_s:.4f}",
        f"{brian_s:.2f}",
        f"{brian_s / ours_s:.0f}",
    )


if __name__ == "__main__":
    main()
