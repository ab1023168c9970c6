"""Network parameters from LFPs: the inference tables of docs/validation/networks.md.

Everything resumes, so it can be stopped and started again. It needs about 1 GB in --folder.
"""

import json
import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import factory
import numpy as np
from common import (
    ROOT,
    cpu_seconds,
    generate_command,
    lfp_morphologies,
    parser,
    print_header,
    print_row,
)
from factory.learn.encoders.spectral import band_edges, log_band_powers
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows

FULL_RANGES = np.array([3.2, 4.5, 0.35])  # of eta, g and J
MAIN_ROWS, GRID_POINTS, CONDITION_ROWS, THESIS_SEEDS = 1500, 8, 24, 2
VARIED_ROWS, FRESH_ROWS, CHANGED_ROWS, TWIN_RUNS = 2000, 250, 60, 10
SMALL_ROWS = GRID_POINTS**3
CONDITIONS = [
    ("spread.delay", 0.1), ("spread.tau_m", 0.1), ("spread.threshold", 0.1),
    ("spread.refractory", 0.5), ("network.delay", 1.7), ("network.tau_m", 14),
    ("network.threshold", 24), ("network.refractory", 3),
]  # fmt: skip
# The ends are a quarter from the usual value, to the nearest step of the simulation.
VARIED_BOX = {"delay": (1.1, 1.9), "tau_m": (15, 25)}
DEFAULT_ROWS = 1200
FIFTHS = [("network.tau_m", ms) for ms in (20, 16, 24)] + [
    ("network.delay", ms) for ms in (1.2, 1.8)
]
TWIN_POINTS = (2, 5, 0.1), (3, 7, 0.15), (2, 6, 0.3)
THESIS_BOX = {"eta": (1.6, 3.0), "g": (4.0, 5.4), "J": (0.06, 0.2)}  # Skaar (2018)
DEFAULT, SPECTRAL = ("--batch=32",), ("--network=spectral", "--batch=100")
WINDOWS = ("--network=windows", "--width=32", "--batch=16")
CLASSIFIER = ("--network=classifier", "--width=16", "--batch=8", "--epochs=20")


@dataclass(frozen=True)
class Bench:
    folder: Path
    morphologies: dict
    flags: list[str]

    def once(self, step: str, command: list[str]) -> None:
        done = self.folder / "cpu_seconds" / step
        if not done.exists():
            seconds = cpu_seconds(command)
            done.parent.mkdir(exist_ok=True)
            done.write_text(f"{seconds:.0f}\n")

    def data(
        self, name: str, preset: str, rows: int, keys: dict | None = None, seed: int = 0
    ) -> Path:
        path, overrides = self.folder / name, self.morphologies | (keys or {})
        flags = "-n", rows, "--seed", seed, *self.flags
        self.once(f"{name}-{rows}", generate_command(preset, overrides, path, *flags))
        return path

    def run(self, name: str, data: list[Path], options: tuple[str, ...]) -> Path:
        path = self.folder / f"run-{name}"
        arguments = ["factory", "train", *data, "-o", path, *options]
        self.once(path.name, [sys.executable, "-m", *map(str, arguments)])
        return path

    def shipped(self) -> "Bench":
        """With the default, synthetic cells."""
        (self.folder / "shipped").mkdir(parents=True, exist_ok=True)
        return replace(self, folder=self.folder / "shipped", morphologies={})

    def fresh(self) -> Path:
        return self.data("fresh", "brunel-box", FRESH_ROWS, seed=5)

    def small_random(self) -> Path:
        path = self.data("small", "brunel-box", SMALL_ROWS)
        if not (self.folder / "full").exists():  # which begins with the same rows
            shutil.copytree(path, self.folder / "full")
        return path

    def full(self) -> Path:
        self.small_random()
        return self.data("full", "brunel-box", MAIN_ROWS)


def priors(box: dict, **more: object) -> dict:
    return {
        f"parameters.{name}.{key}": value
        for name, (low, high) in box.items()
        for key, value in ({"low": low, "high": high} | more).items()
    }


def errors(run: Path, data: Path, split: str | None = "test") -> np.ndarray:
    """(accepted rows, parameters), in physical units."""
    with factory.Dataset(data) as dataset:
        rows = dataset.accepted(split)
        estimate = factory.predict(run, data).estimate[rows]
        return estimate - dataset.parameters(rows)[:, : estimate.shape[1]]


def flagged(run: Path, data: Path) -> np.ndarray:
    """For each accepted row."""
    with factory.Dataset(data) as dataset:
        return factory.predict(run, data).unlike_training[dataset.accepted()]


def three(values: np.ndarray, style: str = ".1f") -> str:
    return ", ".join(format(100 * value, style) for value in values)


def print_errors_header(title: str) -> None:
    figures = "90th percentile in %", "Under 5 %, in % of rows", "Bias in %"
    print_header(title, "Training rows", "Test rows", *figures)


def print_errors(title: str, run: Path, data: Path, split: str | None = None) -> None:
    found = errors(run, data, split)
    shares = found / np.append(FULL_RANGES, np.ptp([*VARIED_BOX.values()], 1))[: found.shape[1]]
    print_row(
        title,
        f"{json.loads((run / 'run.json').read_text())['training_rows']:,}",
        len(shares),
        three(np.percentile(np.abs(shares), 90, axis=0)),
        three(np.mean(np.abs(shares) < 0.05, axis=0), ".0f"),
        three(shares.mean(axis=0), "+.1f"),
    )


def boxes(bench: Bench) -> None:
    print_errors_header("Network and cells")
    own, run = bench.shipped(), bench.run("full", [bench.full()], DEFAULT)
    print_errors("`default`, shipped", own.run("full", [own.full()], DEFAULT), own.fresh())
    print_errors("`default`, published", run, bench.fresh())
    spectral = bench.run("spectral", [bench.full()], SPECTRAL)
    print_errors("`spectral`, published", spectral, bench.fresh())
    print_errors("`default`, published, tested on shipped", run, own.fresh())
    print(f"Of those, {flagged(run, own.fresh()).mean():.0%} are flagged.")


def noise(bench: Bench) -> None:
    own = bench.shipped()
    run = own.run("noisy", [own.full()], (*DEFAULT, "--noise=0.001", "--epochs=20"))
    found = factory.evaluate(run, data=[own.fresh()], resimulate=False)["left_out"]
    shares = [each["within_5_percent"] for each in found[str(own.fresh())]["parameters"].values()]
    print(f"With noise of up to 1 µV, {three(np.array(shares), '.0f')} % are under 5 %.")


def ai_box(bench: Bench) -> None:
    ai = bench.data("ai", "brunel-ai", SMALL_ROWS, seed=1)
    print_errors_header("Trained on")
    print_errors("The full box", bench.run("full", [bench.full()], DEFAULT), ai, "test")
    print_errors("The AI box", bench.run("ai", [ai], DEFAULT), ai, "test")


def sampling(bench: Bench) -> None:
    grid = bench.data("grid", "brunel-grid", SMALL_ROWS, {"sampling.points": GRID_POINTS}, seed=2)
    print_errors_header("Sampling")
    print_errors("Random", bench.run("small", [bench.small_random()], DEFAULT), bench.fresh())
    print_errors("Grid", bench.run("grid", [grid], DEFAULT), bench.fresh())


def lengths(bench: Bench) -> None:
    print_errors_header("Length (ms)")
    for duration_ms in (450, 1050):
        data = bench.data(f"{duration_ms}-ms", "brunel-box", SMALL_ROWS, {"duration": duration_ms})
        print_errors(str(duration_ms - 150), bench.run(data.name, [data], DEFAULT), data, "test")
    data = bench.small_random()
    print_errors("2850", bench.run("small", [data], DEFAULT), data, "test")


def robustness(bench: Bench) -> None:
    sets = {"none": bench.data("unchanged", "brunel-box", CONDITION_ROWS, seed=3)}
    for key, value in CONDITIONS:
        data = bench.data(f"{key}={value}", "brunel-box", CONDITION_ROWS, {key: value}, seed=3)
        sets[f"`{key} = {value}`"] = data
    runs = [
        factory.load_run(bench.run(*case))
        for case in (("full", [bench.full()], DEFAULT), ("spectral", [bench.full()], SPECTRAL))
    ]
    print_header("Change", "`default`", "`spectral`", "Flagged in %")
    for title, data in sets.items():
        means = [np.abs(errors(run, data, None) / FULL_RANGES).mean(axis=0) for run in runs]
        print_row(title, *map(three, means), f"{100 * flagged(runs[0], data).mean():.0f}")


def changes(bench: Bench) -> None:
    own = bench.shipped()
    run, sets = own.run("full", [own.full()], DEFAULT), {"none": own.fresh()}
    for key, value in ((f"network.{n}", end) for n, ends in VARIED_BOX.items() for end in ends):
        data = own.data(f"{key}={value}", "brunel-box", CHANGED_ROWS, {key: value}, seed=5)
        sets[f"`{key} = {value}`"] = data
    print_header("Change", "Runs", "Flagged in %", "Mean error in %")
    for title, data in sets.items():
        found, means = flagged(run, data), np.abs(errors(run, data, None)).mean(axis=0)
        print_row(title, len(found), f"{100 * found.mean():.1f}", three(means / FULL_RANGES))


def varied(bench: Bench) -> None:
    own = bench.shipped()
    print_errors_header("Delay and τ")
    for title, report in (("Unreported", "false"), ("Reported", "true")):
        keys = priors(VARIED_BOX, report=report)
        run = own.run(title, [own.data(title, "brunel-box", VARIED_ROWS, keys, seed=4)], DEFAULT)
        fresh = own.data(f"{title}-fresh", "brunel-box", FRESH_ROWS, keys, seed=6)
        print_errors(title, run, fresh)
    with factory.Dataset(fresh) as dataset:
        rows = dataset.accepted()
        true, found = dataset.parameters(rows), factory.predict(run, fresh)
    estimate, inside = found.estimate[rows], (found.low[rows] <= true) & (true <= found.high[rows])
    eta, tau = np.log(estimate / true).T[[0, 4]]
    print(
        f"The relative errors of eta and tau_m correlate {np.corrcoef(eta, tau)[0, 1]:.2f}. Their "
        f"medians, and their ratio's, are {three(np.median(np.abs([eta, tau, eta - tau]), 1))} %. "
        f"The intervals cover {three(inside.mean(axis=0), '.0f')} %."
    )


def default(bench: Bench) -> None:
    """The preset `brunel` with default flags, on circuits with one time off by a fifth."""
    own = bench.shipped()
    run = own.run("default", [own.data("default", "brunel", DEFAULT_ROWS)], ())
    print_header("Change", "Runs", "Flagged in %", "Intervals that miss in %", "Of each", "Widths")
    for key, value in FIFTHS:
        data = own.data(f"{key}={value}", "brunel-box", CHANGED_ROWS, {key: value}, seed=5)
        with factory.Dataset(data) as dataset:
            rows = dataset.accepted()
            true, found = dataset.parameters(rows), factory.predict(run, data)
        misses = (true < found.low[rows]) | (true > found.high[rows])
        print_row(
            f"`{key} = {value}`",
            len(rows),
            f"{100 * found.unlike_training[rows].mean():.0f}",
            f"{100 * misses.mean():.1f}",
            three(misses.mean(axis=0), ".0f"),
            three(np.median((found.high - found.low)[rows], axis=0) / FULL_RANGES, ".0f"),
        )


def twins(_: Bench) -> None:
    """With no network: how far a changed tau_m shows, once eta has restored the rate."""
    model = prepare_model(load_recipe("brunel-box", priors({"tau_m": VARIED_BOX["tau_m"]})), "auto")

    def runs(values: list[float], seeds: range) -> tuple[float, np.ndarray]:
        """The mean rate, and each run's band powers in dB."""
        numbers = np.array(seeds)
        batch = model.simulate(Rows(numbers, np.tile(values, (len(numbers), 1)), numbers))
        powers = log_band_powers(batch.signals["lfp"], band_edges(), 0) * 10 / np.log(10)
        return batch.summaries["rate"].mean(), powers

    print_header("η, g, J", "τ (ms)", "Twin's η", "Between the means (dB)", "Between runs (dB)")
    for eta, g, j_mv in TWIN_POINTS:
        rate_hz, usual = runs([eta, g, j_mv, 20], range(TWIN_RUNS))
        for tau_ms in VARIED_BOX["tau_m"]:
            tried = eta * tau_ms / 20 * np.array([0.85, 1, 1.15])
            rates_hz = [runs([each, g, j_mv, tau_ms], range(1))[0] for each in tried]
            matched = np.interp(rate_hz, rates_hz, tried)
            twin = runs([matched, g, j_mv, tau_ms], range(TWIN_RUNS, 2 * TWIN_RUNS))[1]
            apart = np.sqrt(np.mean((twin.mean(axis=0) - usual.mean(axis=0)) ** 2))
            scatter = np.sqrt(usual.var(axis=0, ddof=1).mean())
            print_row(
                f"{eta}, {g}, {j_mv}", tau_ms, *(f"{x:.2f}" for x in (matched, apart, scatter))
            )


def thesis_sets(bench: Bench, seeds: range) -> list[Path]:
    keys = {"sampling.points": 8, "duration": 2001} | priors(THESIS_BOX)
    return [bench.data(f"thesis-{seed}", "brunel-grid", 8**3, keys, seed) for seed in seeds]


def print_classes(title: str, found: dict) -> None:
    accuracies = np.array([found[name]["accuracy"] for name in THESIS_BOX])
    print_row(f"{title}, one window", np.sum(found["g"]["confusion"]), three(accuracies))


def print_whole_runs(title: str, misses: np.ndarray) -> None:
    steps = np.ptp(list(THESIS_BOX.values()), axis=1) / 7
    print_row(f"{title}, a whole run", len(misses), three(np.mean(abs(misses) < steps / 2, axis=0)))


def windows(bench: Bench) -> None:
    *sets, fresh = thesis_sets(bench, range(THESIS_SEEDS + 1))
    run = bench.run("windows", sets, WINDOWS)
    found = factory.evaluate(run, data=[fresh], resimulate=False)["left_out"][str(fresh)]["classes"]
    print_header("Network", "Tests", "Accuracy in %")
    print_classes("`windows`", found)
    print_whole_runs("`windows`", errors(run, fresh, None))
    for name, each in found.items():
        counts = np.array(each["confusion"])
        print(f"{name}, by class: {three(counts.diagonal() / counts.sum(axis=1), '.0f')} %")


def classifier(bench: Bench) -> None:
    sets = thesis_sets(bench, range(THESIS_SEEDS))
    run = bench.run("classifier", sets, CLASSIFIER)
    print_header("Network", "Tests", "Accuracy in %")
    print_classes("`classifier`", factory.evaluate(run)["classes"])
    print_whole_runs("`classifier`", np.vstack([errors(run, data) for data in sets]))


def main() -> None:
    steps = boxes, noise, ai_box, sampling, lengths, changes, robustness, varied, twins, windows
    tables = {table.__name__: table for table in (default, *steps, classifier)}
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=list(tables))
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/lfp")
    options.add_argument("--workers", type=int)
    given = options.parse_args()
    flags = [f"--workers={given.workers}"] if given.workers else []
    for name in given.names:
        tables[name](Bench(given.folder, lfp_morphologies(given.shared), flags))


if __name__ == "__main__":
    main()
