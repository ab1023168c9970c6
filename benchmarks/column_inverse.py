"""How well a network reads the layers' shares of a column's ECoG, from that signal or from a probe.

Everything resumes. The errors are on the dataset's test rows.
"""

from pathlib import Path

import factory
import numpy as np
from common import ROOT, parser, print_header, print_row
from factory.models.column.anatomy import LAYERS

SHARES = [f"share_{layer}" for layer in LAYERS]
# 155 reduced cells, three trials in a row, and a laminar probe.
KEYS = {
    "column.fraction": 0.005,
    "cell.reduce": 2,
    "duration": 400,
    "stimulus.onset": 80,
    "stimulus.period": 120,
    "record.laminar": 12,
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/column-inverse")
    options.add_argument("--rows", type=int, default=2100)
    options.add_argument("--signals", nargs="*", default=["ecog", "probe"])
    given = options.parse_args()
    data = factory.generate_dataset("column", given.rows, given.folder / "data", overrides=KEYS)
    training, test = (data.subset(split).rows for split in ("train", "test"))
    known, truth = (np.hstack([data.summary(n, rows) for n in SHARES]) for rows in (training, test))
    guessing = np.sqrt(np.mean((truth - known.mean(axis=0)) ** 2, axis=0))
    print_header(f"{len(training):,} training and {len(test):,} test rows", *LAYERS)
    print_row("Mean share (%)", *(f"{100 * share:.0f}" for share in known.mean(axis=0)))
    print_row("Guessing's RMS error (points)", *(f"{100 * error:.1f}" for error in guessing))
    for signal in given.signals:
        run = factory.train(data, given.folder / f"{signal}-run", signal=signal, ensemble=3)
        found = factory.evaluate(run, resimulate=False)["parameters"]
        errors = np.array([found[name]["rms"] / 2 for name in SHARES])  # from the scale -1 to 1
        print_row(f"From `{signal}`, over guessing's", *(f"{x:.2f}" for x in errors / guessing))


if __name__ == "__main__":
    main()
