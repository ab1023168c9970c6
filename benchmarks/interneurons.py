"""Blue Brain interneurons as in Baratham (2021): networks of one cell, and one across cells.

It takes a folder of packages that holds the two test cells, and the dataset that `rehearsal.py`
made of it. Everything resumes.
"""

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


def main() -> None:
    options = parser(__doc__)
    options.add_argument("cells", type=Path, help="a folder of packages")
    options.add_argument("--across", type=Path, help="the dataset of all of them")
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/interneurons")
    options.add_argument("--rows", type=int, default=100_000, help="for each test cell")
    options.add_argument("--epochs", type=int, default=12)
    given = options.parse_args()
    print_header("Network", "Training rows", "Shared scale", "Published", "Own scale", "Coverage")
    settings = {"network": "posterior", "epochs": given.epochs}
    folders = {name: given.folder / name / "data" for name in PUBLISHED}
    for name, folder in folders.items():
        overrides = {"cell.path": given.cells / name}
        overrides["stimulus.file"] = given.shared / "cells/chaotic_2.csv"
        data = factory.generate_dataset(
            "bbp-interneurons", given.rows, folder, overrides=overrides, seed=1, audit=3
        )
        soma = soma_alone(data, folder.with_name("soma-data"))
        for title, source, published in (
            (name, folder, PUBLISHED[name][0]),
            ("Its soma", soma, ""),
        ):
            run = factory.train(source, f"{source}-run", **settings)
            found = factory.evaluate(run, resimulate=False)
            report(title, found["training_rows"], found, published)
    if given.across:
        run = given.folder / "across"
        longer = settings | {"epochs": 2 * given.epochs}  # many cells take longer to learn
        factory.train(given.across, run, hold_out=list(PUBLISHED), **longer)
        found = factory.evaluate(run, data=list(folders.values()), resimulate=False)
        report("Across cells, on its own", found["training_rows"], found, "")
        for name, folder in folders.items():
            unseen = found["left_out"][str(folder)]
            report(f"Across cells, on {name}", found["training_rows"], unseen, PUBLISHED[name][1])


if __name__ == "__main__":
    main()
