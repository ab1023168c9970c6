"""Blue Brain interneurons as in Baratham (2021): networks of one cell, and one across cells.

It takes a folder of packages that holds the two test cells, and with --others a folder of those to
train on across cells. Everything resumes.
"""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import factory
import numpy as np
from common import ROOT, parser, print_header, print_row
from factory.dataset.index import write_index
from factory.dataset.layout import SHARD_FOLDER
from factory.dataset.shard import Block, pack, write_shard
from factory.dataset.streams import split_of

# Their mean square errors: of a network of that cell, and of one across cells.
PUBLISHED = {"L4_DBC_bSTUT213_1": (0.0326, 0.0424), "L6_DBC_cIR216_1": (0.0344, 0.0348)}
_TEST_ROWS = 2_000
_ACROSS_TRAINING = {"ensemble": 3, "epochs": 48, "width": 192, "batch": 512}

# A varied resistivity stands for neurites of other widths, which fills in the gaps between the
# cells' shapes. Unlike a varied `diam`, it adds nothing to a row's cost.
_FACTOR = {"mode": "scale", "prior": "log-uniform", "low": 0.6, "high": 1.67, "report": False}
OTHER_WIDTHS = {
    "parameters.ra_axon_near": {"targets": ["axon[0].Ra"], **_FACTOR},
    "parameters.ra_axon_far": {"targets": ["axon[1].Ra"], **_FACTOR},
    "parameters.ra_dend": {"targets": ["dendritic.Ra"], **_FACTOR},
}


def soma_alone(data: factory.Dataset, folder: Path) -> Path:
    """The same rows with only their first channel, which spares simulating them again."""
    if (folder / "dataset.h5").exists():
        return folder
    design, recipe = data.header.design, data.header.recipe
    soma = replace(design.signals[0], channels=("soma",))
    header = replace(
        data.header,
        design=replace(design, signals=(soma,), summaries={}),
        recipe=recipe | {"record": recipe["record"] | {"sites": ["soma"]}},
    )

    def blocks() -> Iterator[Block]:
        for block in data.blocks(1024):
            index = data.index(block)
            signals = {"voltage": np.nan_to_num(data.signal("voltage", block)[:, :1])}
            batch = factory.Batch(signals, {}, data.status(block), [""] * len(index))
            rows = factory.Rows(index, data.parameters(block), index)
            split = split_of(header.seed, range(index[0], index[-1] + 1))
            yield pack(header.design, rows, split, batch)

    (folder / SHARD_FOLDER).mkdir(parents=True)
    write_index(folder, header, [write_shard(folder, header, blocks())])
    return folder


def report(title: str, rows: int, found: dict, published: object) -> None:
    errors = (
        f"{found['mean_square_on_shared_scale']:.4f}",
        published,
        f"{found['mean_square_on_own_scale']:.3f}",
    )
    coverages = [own["coverage"] for own in found["parameters"].values()]
    print_row(title, f"{rows:,}", *errors, f"{found['coverage']:.0%} ({min(coverages):.0%})")


def generate(cells: Path, rows: int, folder: Path, keys: dict, **options: int) -> factory.Dataset:
    overrides = keys | {"cell.path": cells}
    return factory.generate_dataset(
        "bbp-interneurons", rows, folder, overrides=overrides, **options
    )


def one_cell(given: Namespace, stimulus: dict) -> None:
    for name, (published, _) in PUBLISHED.items():
        folder = given.folder / name / "data"
        data = generate(given.cells / name, given.rows, folder, stimulus, seed=1, audit=3)
        soma = soma_alone(data, folder.with_name("soma-data"))
        for title, source, theirs in ((name, folder, published), ("Its soma", soma, "")):
            run = factory.train(
                source,
                f"{source}-run",
                network="posterior",
                epochs=given.epochs,
                for_recordings=False,
            )
            found = factory.evaluate(run, resimulate=False)
            report(title, found["training_rows"], found, theirs)


def across_cells(given: Namespace, stimulus: dict) -> None:
    if any((given.others / name).exists() for name in PUBLISHED):
        sys.exit(f"{given.others} holds a test cell. Take it out.")
    tests = {name: given.folder / name / "unseen" for name in PUBLISHED}
    for name, folder in tests.items():
        generate(given.cells / name, _TEST_ROWS, folder, stimulus, seed=3, audit=3)
    data, run = given.folder / "across", given.folder / "across-run"
    # `rehearsal.py` audits such cells. Here the CPU time goes to rows instead.
    generate(given.others, given.across_rows, data, stimulus | OTHER_WIDTHS, audit=0)
    factory.train(data, run, network="probes", for_recordings=False, **_ACROSS_TRAINING)
    found = factory.evaluate(run, data=list(tests.values()), resimulate=False)
    report("Across cells, on those that set its intervals", found["training_rows"], found, "")
    for name, folder in tests.items():
        unseen = found["left_out"][str(folder)]
        report(f"Across cells, on {name}", found["training_rows"], unseen, PUBLISHED[name][1])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("cells", type=Path, help="a folder with the two test cells")
    options.add_argument("--others", type=Path, help="train across these, and not on one cell")
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/interneurons")
    options.add_argument("--rows", type=int, default=100_000, help="for each test cell")
    options.add_argument("--epochs", type=int, default=12, help="for each test cell")
    options.add_argument("--across-rows", type=int, default=819_200)
    given = options.parse_args()
    print_header("Network", "Training rows", "Shared scale", "Published", "Own scale", "Coverage")
    stimulus = {"stimulus.file": given.shared / "cells/chaotic_2.csv", "stimulus.dt": 0.025}
    (across_cells if given.others else one_cell)(given, stimulus)


if __name__ == "__main__":
    main()
