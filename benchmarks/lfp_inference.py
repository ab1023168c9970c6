"""Network parameters from LFPs: the inference tables of docs/validation/networks.md.

Everything resumes, so it can be stopped and started again. It needs about 1 GB in --folder.
"""

import json
import shutil
import sys
from dataclasses import dataclass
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

FULL_RANGES = np.array([3.2, 4.5, 0.35])  # of eta, g and J
MAIN_ROWS, GRID_POINTS, CONDITION_ROWS, THESIS_SEEDS = 2000, 8, 24, 2
SMALL_ROWS = GRID_POINTS**3
CONDITIONS = [
    ("spread.delay", 0.1), ("spread.tau_m", 0.1), ("spread.threshold", 0.1),
    ("spread.refractory", 0.5), ("network.delay", 1.7), ("network.tau_m", 14),
    ("network.threshold", 24), ("network.refractory", 3),
]  # fmt: skip
THESIS_BOX = {"eta": (1.6, 3.0), "g": (4.0, 5.4), "J": (0.06, 0.2)}  # Skaar (2018)
DEFAULT, SPECTRAL = ("--batch=32",), ("--network=spectral", "--batch=100")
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

    def small_random(self) -> Path:
        path = self.data("small", "brunel", SMALL_ROWS)
        if not (self.folder / "full").exists():  # which begins with the same rows
            shutil.copytree(path, self.folder / "full")
        return path

    def full(self) -> Path:
        self.small_random()
        return self.data("full", "brunel", MAIN_ROWS)


def errors(run: Path, data: Path, split: str | None = "test") -> np.ndarray:
    """(accepted rows, parameters), in physical units."""
    with factory.Dataset(data) as dataset:
        rows = dataset.accepted(split)
        return factory.predict(run, data).estimate[rows] - dataset.parameters(rows)


def three(values: np.ndarray, style: str = ".1f") -> str:
    return ", ".join(format(100 * value, style) for value in values)


def print_errors_header(title: str) -> None:
    figures = "90th percentile in %", "Under 5 %, in % of rows", "Bias in %"
    print_header(title, "Training rows", "Test rows", *figures)


def print_errors(title: str, run: Path, data: Path) -> None:
    shares = errors(run, data) / FULL_RANGES
    print_row(
        title,
        f"{json.loads((run / 'run.json').read_text())['training_rows']:,}",
        len(shares),
        three(np.percentile(np.abs(shares), 90, axis=0)),
        three(np.mean(np.abs(shares) < 0.05, axis=0), ".0f"),
        three(shares.mean(axis=0), "+.1f"),
    )


def boxes(bench: Bench) -> None:
    full = bench.full()
    print_errors_header("Network and data")
    print_errors("`default`, full box", bench.run("full", [full], DEFAULT), full)
    print_errors("`spectral`, full box", bench.run("spectral", [full], SPECTRAL), full)
    ai = bench.data("ai", "brunel-ai", SMALL_ROWS, seed=1)
    print_errors(
        "`default`, full box, tested on the AI box", bench.run("full", [full], DEFAULT), ai
    )
    print_errors("`default`, AI box", bench.run("ai", [ai], DEFAULT), ai)


def sampling(bench: Bench) -> None:
    grid = bench.data("grid", "brunel-grid", SMALL_ROWS, {"sampling.points": GRID_POINTS}, seed=2)
    print_errors_header("Sampling")
    print_errors("Random", bench.run("small", [bench.small_random()], DEFAULT), bench.full())
    print_errors("Grid", bench.run("grid", [grid], DEFAULT), bench.full())


def lengths(bench: Bench) -> None:
    print_errors_header("Length (ms)")
    for duration_ms in (450, 1050):
        data = bench.data(f"{duration_ms}-ms", "brunel", SMALL_ROWS, {"duration": duration_ms})
        print_errors(str(duration_ms - 150), bench.run(data.name, [data], DEFAULT), data)
    data = bench.small_random()
    print_errors("2850", bench.run("small", [data], DEFAULT), data)


def robustness(bench: Bench) -> None:
    sets = {"none": bench.data("unchanged", "brunel", CONDITION_ROWS, seed=3)}
    for key, value in CONDITIONS:
        data = bench.data(f"{key}={value}", "brunel", CONDITION_ROWS, {key: value}, seed=3)
        sets[f"`{key} = {value}`"] = data
    runs = [
        bench.run(*case)
        for case in (("full", [bench.full()], DEFAULT), ("spectral", [bench.full()], SPECTRAL))
    ]
    print_header("Change", "`default`", "`spectral`", "Flagged in %")
    for title, data in sets.items():
        means = [np.abs(errors(run, data, None) / FULL_RANGES).mean(axis=0) for run in runs]
        flagged = factory.predict(runs[0], data).unlike_training[factory.Dataset(data).accepted()]
        print_row(title, *map(three, means), f"{100 * flagged.mean():.0f}")
    factory.evaluate(runs[0], data=list(sets.values()))  # its report draws them


def classes(bench: Bench) -> None:
    keys = {"sampling.points": 8, "duration": 2001}
    for name, (low, high) in THESIS_BOX.items():
        keys |= {f"parameters.{name}.low": low, f"parameters.{name}.high": high}
    sets = [
        bench.data(f"thesis-{seed}", "brunel-grid", 8**3, keys, seed)
        for seed in range(THESIS_SEEDS)
    ]
    classifier, default = (
        bench.run("classifier", sets, CLASSIFIER),
        bench.run("thesis", sets, DEFAULT),
    )
    found = factory.evaluate(classifier)["classes"]
    print_header("Network", "Tests", "Accuracy in %")
    accuracies = np.array([found[name]["accuracy"] for name in THESIS_BOX])
    print_row("`classifier`, one window", np.sum(found["g"]["confusion"]), three(accuracies))
    steps = np.ptp(list(THESIS_BOX.values()), axis=1) / 7
    for title, run in (
        ("`classifier`, a whole run", classifier),
        ("`default`, a whole run", default),
    ):
        misses = np.abs(np.vstack([errors(run, data) for data in sets]))
        print_row(title, len(misses), three(np.mean(misses < steps / 2, axis=0)))


def main() -> None:
    tables = {table.__name__: table for table in (boxes, sampling, lengths, robustness, classes)}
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
