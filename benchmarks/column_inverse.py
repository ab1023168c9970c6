"""How well a network reads the layers' shares of a column's ECoG, from that signal or from a probe.

Everything resumes. The errors are on the dataset's test rows, and on all those of a second one.
"""

from pathlib import Path

import factory
import numpy as np
from common import ROOT, parser, print_header, print_row
from factory.models.column.anatomy import LAYERS

MORE_TEST_ROWS = 130
# 155 reduced cells, eight trials in a row, and a laminar probe. With three trials, chance makes
# half the variance of layer 2/3's share.
KEYS = {
    "column.fraction": 0.005,
    "cell.reduce": 2,
    "duration": 860,
    "stimulus.onset": 80,
    "stimulus.period": 100,
    "record.laminar": 8,
}


def shares(data: factory.Dataset, rows: np.ndarray) -> np.ndarray:
    return np.hstack([data.summary(f"share_{layer}", rows) for layer in LAYERS])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/column-inverse")
    options.add_argument("--rows", type=int, default=900)
    options.add_argument("--signals", nargs="*", default=["ecog", "probe"])
    given = options.parse_args()
    data, more = (
        factory.generate_dataset("column", rows, given.folder / name, overrides=KEYS, seed=seed)
        for seed, (name, rows) in enumerate({"data": given.rows, "more": MORE_TEST_ROWS}.items())
    )
    tests = (data, data.accepted("test")), (more, more.accepted())
    known, truth = shares(data, data.accepted("train")), np.vstack([shares(*own) for own in tests])
    guessing = np.sqrt(np.mean((truth - known.mean(axis=0)) ** 2, axis=0))
    print_header(f"{len(known):,} training and {len(truth):,} test rows", *LAYERS)
    print_row("Mean share (%)", *(f"{100 * share:.0f}" for share in known.mean(axis=0)))
    print_row("Guessing's RMS error (points)", *(f"{100 * error:.1f}" for error in guessing))
    for signal in given.signals:
        run = factory.train(data, given.folder / f"{signal}-run", signal=signal, ensemble=3)
        network = factory.load_run(run)
        found = [network.predict(own.signal(signal, rows)).estimate for own, rows in tests]
        errors = np.sqrt(np.mean((np.vstack(found)[:, -len(LAYERS) :] - truth) ** 2, axis=0))
        print_row(f"From `{signal}`, over guessing's", *(f"{x:.2f}" for x in errors / guessing))


if __name__ == "__main__":
    main()
