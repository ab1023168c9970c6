"""Generate, train and evaluate every model, and print the errors beside the published ones.

Everything resumes, so it can be stopped and started again. It needs about 6 GB in --folder.
"""

import json
import sys
from dataclasses import dataclass, field
from pathlib import Path

from common import ROOT, cpu_seconds, generate_command, parser, print_header, print_row

INTERNEURONS = [
    "L5_BP_bAC217_1", "L5_BTC_bAC217_1", "L5_ChC_cACint209_1", "L5_DBC_bAC217_1", "L5_LBC_bAC217_1",
    "L5_MC_bAC217_1", "L5_NBC_bAC217_1", "L5_NGC_bNAC219_1", "L5_SBC_bNAC219_1",
]  # fmt: skip
DBC = INTERNEURONS[3]


@dataclass(frozen=True)
class Case:
    preset: str
    rows: int
    epochs: int
    # Baratham (2021), tables 2.1 to 2.4: training rows, and RMS errors in percent.
    published_rows: int | None = None
    published: list[float] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)
    ensemble: int = 1


CASES = {
    "izhikevich": Case("izhikevich", 45_000, 25, 29_000, [2.6, 1.0, 1.1, 2.1]),
    "hh-4e": Case("hh-4e", 40_000, 20, 88_000, [1.7, 4.6, 3.6, 0.7]),
    "hh-4h": Case("hh-4h", 40_000, 20, 116_000, [1.3, 1.7, 1.8, 2.0]),
    "hh-7": Case("hh-7", 100_000, 20, 449_000, [2.8, 3.2, 3.3, 4.4, 5.1, 5.5, 1.1]),
    "mainen-4": Case("mainen-4", 12_000, 60, 77_000, [1.1, 3.2, 3.9, 2.3]),
    "hh-10": Case("hh-10", 300_000, 20, 1_400_000, [7.9, 3.1, 17, 17, 6.9, 39, 23, 7.1, 50, 1.9]),
    "mainen-7": Case("mainen-7", 16_000, 50, 400_000, [2.0, 3.5, 2.1, 3.8, 17, 8.9, 1.5]),
    "mainen-10": Case(
        "mainen-10", 24_000, 50, 780_000, [10, 10, 2.9, 15, 4, 9.7, 29, 13, 2.9, 3.8]
    ),
    "one-cell": Case("bbp", 85_000, 30, cells=[DBC]),
    "nine-cells": Case("bbp", 45_000, 30, cells=INTERNEURONS),
}


def run(case: Case, folder: Path, bbp: Path, shared: Path, workers: int | None) -> dict:
    overrides: dict = {}
    if case.preset.startswith("mainen"):
        overrides = {"cell.morphology": shared / "cells/mainen_j7.swc"}
    if case.cells:
        paths = json.dumps([str(bbp / cell) for cell in case.cells])
        overrides = {"cell.path": paths, "stimulus.file": shared / "cells/chaotic_2.csv"}
    flags = ["-n", case.rows, *(["--workers", workers] if workers else [])]
    name = f"run-{case.rows}-{case.epochs}"
    factory, data, out = [sys.executable, "-m", "factory"], folder / "data", str(folder / name)
    options = [f"--epochs={case.epochs}", f"--ensemble={case.ensemble}"]
    options += [f"--hold-out={DBC}"] if len(case.cells) > 1 else []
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
        metrics = run(case, given.folder / name, given.bbp, given.shared, given.workers)
        rows = f"{metrics['training_rows']:,}"
        rows += f" ({case.published_rows:,})" if case.published_rows else ""
        for title, found in ({name: metrics} | metrics["left_out"]).items():
            parameters = found["parameters"]
            errors = [f"{key} {100 * value['rms']:.2f}" for key, value in parameters.items()]
            errors = [
                f"{ours} ({theirs:g})" for ours, theirs in zip(errors, case.published, strict=False)
            ]
            best = sorted(100 * value["rms"] for value in parameters.values())
            spread = f"{100 * found['rms']:.1f} over all {len(best)} parameters"
            spread += f"; from {best[0]:.1f} to {best[-1]:.1f}"
            coverages = [100 * value["coverage"] for value in parameters.values()]
            print_row(
                title,
                rows,
                "{:.1f}, {:.1f}".format(*metrics["minutes"]),
                ", ".join(errors) or spread,
                f"{min(coverages):.1f} to {max(coverages):.1f}",
                f"{100 * found['unlike_training']:.1f}",
            )


if __name__ == "__main__":
    main()
