"""Generate, train and evaluate every model, and print the errors beside the published ones.

Everything resumes, so it can be stopped and started again. It needs about 8 GB in --folder.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

from common import ROOT, cpu_seconds, generate_command, parser, print_header, print_row


@dataclass(frozen=True)
class Case:
    preset: str
    rows: int
    epochs: int
    # Baratham (2021), tables 2.1 to 2.4: training rows, and RMS errors in percent.
    published_rows: int
    published: list[float]
    ensemble: int = 1
    network: str = "default"
    flags: tuple[str, ...] = ()  # of `factory train`


CASES = {
    "izhikevich": Case("izhikevich", 45_000, 25, 29_000, [2.6, 1.0, 1.1, 2.1]),
    "hh-4e": Case("hh-4e", 40_000, 20, 88_000, [1.7, 4.6, 3.6, 0.7]),
    "hh-4h": Case("hh-4h", 40_000, 20, 116_000, [1.3, 1.7, 1.8, 2.0]),
    "hh-7": Case("hh-7", 100_000, 20, 449_000, [2.8, 3.2, 3.3, 4.4, 5.1, 5.5, 1.1]),
    "mainen-4": Case("mainen-4", 12_000, 60, 77_000, [1.1, 3.2, 3.9, 2.3]),
    "hh-10": Case("hh-10", 300_000, 20, 1_400_000, [7.9, 3.1, 17, 17, 6.9, 39, 23, 7.1, 50, 1.9]),
    "mainen-7": Case(
        "mainen-7", 60_000, 30, 400_000, [2.0, 3.5, 2.1, 3.8, 17, 8.9, 1.5], network="posterior"
    ),
    "mainen-10": Case(
        "mainen-10",
        200_000,
        60,
        780_000,
        [10, 10, 2.9, 15, 4, 9.7, 29, 13, 2.9, 3.8],
        network="posterior",
        flags=("--batch=256", "--learning-rate=0.002"),  # quieter steps, for gkm_dend
    ),
}


def run(case: Case, folder: Path, shared: Path, workers: int | None) -> dict:
    overrides: dict = {}
    if case.preset.startswith("mainen"):
        overrides = {"cell.morphology": shared / "cells/mainen_j7.swc"}
    flags = ["-n", case.rows, *(["--workers", workers] if workers else [])]
    name = f"run-{case.rows}-{case.epochs}"
    factory, data, out = [sys.executable, "-m", "factory"], folder / "data", str(folder / name)
    options = [f"--epochs={case.epochs}", f"--ensemble={case.ensemble}"]
    options += [f"--network={case.network}", "--for-simulations", *case.flags]
    steps = {
        f"generate-{case.rows}": generate_command(case.preset, overrides, data, *flags),
        f"train-{name}": [*factory, "train", str(data), "-o", out, *options],
        f"evaluate-{name}": [*factory, "evaluate", out],
    }
    ledger = folder / "cpu_seconds.json"
    spent = json.loads(ledger.read_text()) if ledger.exists() else {}
    for step, command in steps.items():
        if step not in spent:
            spent[step] = cpu_seconds(command)
            ledger.write_text(json.dumps(spent))
    minutes = [
        sum(seconds for step, seconds in spent.items() if step.startswith(kind)) / 60
        for kind in ("generate", f"train-{name}")
    ]
    return json.loads(Path(out, "metrics.json").read_text()) | {"minutes": minutes}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=list(CASES))
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/inference")
    options.add_argument("--workers", type=int)
    given = options.parse_args()
    print_header(
        "Model", "Training rows (published)", "CPU minutes: generate, train",
        "RMS error in % (published)", "Coverage in %", "Flagged in %",
    )  # fmt: skip
    for name in given.names:
        case = CASES[name]
        metrics = run(case, given.folder / name, given.shared, given.workers)
        parameters = metrics["parameters"]
        errors = [
            f"{key} {100 * found['rms']:.2f} ({theirs:g})"
            for (key, found), theirs in zip(parameters.items(), case.published, strict=True)
        ]
        coverages = [100 * found["coverage"] for found in parameters.values()]
        print_row(
            name,
            f"{metrics['training_rows']:,} ({case.published_rows:,})",
            "{:.1f}, {:.1f}".format(*metrics["minutes"]),
            ", ".join(errors),
            f"{min(coverages):.1f} to {max(coverages):.1f}",
            f"{100 * metrics['unlike_training']:.1f}",
        )


if __name__ == "__main__":
    main()
