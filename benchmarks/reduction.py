"""`cell.reduce`: its speed beside the whole cell in NEURON, its errors, and what a network loses.

The speed is measured as in speed.py. The errors are over rows that the reduction never saw, against
the whole cell on the vector engine; the first few of those rows run in NEURON too, to show that
this stands in for it. Further RECIPEs, such as that of a published model, are measured likewise.
"""

import logging
import tempfile
from pathlib import Path

import factory
import fit_scores
import numpy as np
import speed
import tomli_w
from common import case, parser, print_header, print_row
from factory.models import load_recipe

PYRAMIDS = [f"L5_{shape}_cADpyr232_1" for shape in ("TTPC1", "TTPC2", "STPC", "UTPC")]
INTERNEURON = "L5_DBC_bAC217_1"
TOLERANCE_MV, ROWS, NEURON_ROWS, TIMED_ROWS = 0.3, 500, 4, 2048
THRESHOLD_MV = -40
TRAINING_ROWS, TEST_ROWS, EPOCHS = 10_000, 1000, 12


def reduced_recipe(name: str, bbp: Path, folder: Path) -> str:
    recipe, overrides = case(name, bbp)
    loaded = load_recipe(recipe, overrides | {"cell.reduce": TOLERANCE_MV})
    path = folder / "reduced.toml"
    path.write_text(tomli_w.dumps(loaded.model_dump(mode="json", exclude_none=True)))
    return str(path)


def errors_below_threshold(ours_mv: np.ndarray, theirs_mv: np.ndarray) -> np.ndarray:
    below = (ours_mv < THRESHOLD_MV) & (theirs_mv < THRESHOLD_MV)
    return np.sqrt(np.sum(below * (ours_mv - theirs_mv) ** 2, axis=1) / below.sum(axis=1))


def measure(name: str, bbp: Path, folder: Path) -> None:
    reduced, (recipe, overrides) = reduced_recipe(name, bbp, folder), case(name, bbp)
    made = factory.generate_dataset(reduced, ROWS, folder / "data", seed=1, audit=0)
    ours_mv, dt_ms = made.signal("voltage")[:, 0], made.signals["voltage"].dt_ms
    whole = {}
    for engine, rows in (("vector", ROWS), ("neuron", NEURON_ROWS)):
        with factory.Simulator(recipe, overrides=overrides, engine=engine) as simulator:
            whole[engine] = simulator(made.parameters(slice(rows)))["voltage"][:, 0]
    assert errors_below_threshold(whole["vector"][:NEURON_ROWS], whole["neuron"]).max() < 0.01
    errors_mv = errors_below_threshold(ours_mv, whole["vector"])
    ours, theirs = (
        np.array([len(fit_scores.spikes(trace_mv, dt_ms)) for trace_mv in traces_mv])
        for traces_mv in (ours_mv, whole["vector"])
    )
    own_s, (neuron_s, _) = speed.ours(reduced, bbp, TIMED_ROWS), speed.peer("NEURON", name, bbp)
    (note,) = (note for note in made.metadata["notes"] if " is reduced " in note)
    print_row(
        Path(name).stem,
        note.split("reduced from ")[1].split(" comp")[0],
        f"{1e3 * own_s:.2f} ({neuron_s / own_s:.0f}×)",
        *(f"{np.percentile(errors_mv, share):.2f}" for share in (50, 90, 100)),
        f"{np.mean(np.abs(ours - theirs) <= np.maximum(1, 0.05 * theirs)):.1%}",
    )


def train_on_both(bbp: Path, folder: Path) -> None:
    recipe, overrides = case(PYRAMIDS[3], bbp)
    kinds = {"exact": overrides, "reduced": overrides | {"cell.reduce": TOLERANCE_MV}}
    tests = {
        kind: factory.generate_dataset(
            recipe, TEST_ROWS, folder / f"test-{kind}", overrides=own, seed=1, audit=0
        )
        for kind, own in kinds.items()
    }
    print_header("Trained on", "Tested on", "RMS error", "Within the 90 % intervals", "Flagged")
    for kind, own in kinds.items():
        data = folder / kind
        factory.generate_dataset(recipe, TRAINING_ROWS, data, overrides=own, audit=0)
        run = factory.load_run(
            factory.train(data, folder / f"run-{kind}", epochs=EPOCHS, for_recordings=False)
        )
        for tested, dataset in tests.items():
            rows = dataset.accepted()
            truth, found = dataset.parameters(rows), run.predict(dataset.signal("voltage", rows))
            errors = [
                2 * (prior.to_unit(found.estimate[:, column]) - prior.to_unit(truth[:, column]))
                for column, prior in enumerate(dataset.priors)
            ]
            covered = np.mean((found.low <= truth) & (truth <= found.high))
            shares = f"{covered:.1%}", f"{found.unlike_training.mean():.1%}"
            print_row(kind, tested, f"{fit_scores.rms(np.array(errors)):.3f}", *shares)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=[*PYRAMIDS, INTERNEURON], metavar="RECIPE")
    options.add_argument("--network", action="store_true", help="train on both kinds of rows")
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    if arguments.network:
        with tempfile.TemporaryDirectory() as folder:
            return train_on_both(arguments.bbp, Path(folder))
    print_header(
        "Cell", "Compartments", "ms for a row", "Median RMS (mV)", "90th percentile", "Worst",
        "Like spike counts",
    )  # fmt: skip
    for name in arguments.names:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, arguments.bbp, Path(folder))


if __name__ == "__main__":
    main()
