"""The vector engine against NEURON, on the same random rows of every preset."""

import tempfile
from pathlib import Path

import factory
import numpy as np
from common import BBP_CELLS, case, parser, print_header, print_row

PRESETS = ("izhikevich", "hh-4e", "hh-4h", "hh-7", "hh-10", "mainen-4", "mainen-7", "mainen-10")


def compare(name: str, rows: int, bbp: Path, folder: Path) -> None:
    recipe, overrides = case(name, bbp)
    ours, neuron = (
        factory.generate_dataset(
            recipe, rows, folder / engine, overrides=overrides, seed=1, engine=engine, audit=0
        )
        for engine in ("vector", "neuron")
    )
    rms_mv = np.sqrt(np.mean((ours.signal("voltage") - neuron.signal("voltage")) ** 2, axis=(1, 2)))
    equal = (ours.summary("spike_count") == neuron.summary("spike_count")).all(axis=1)
    stored = sum(path.stat().st_size for path in ours.folder.rglob("*.h5"))
    print_row(
        name,
        rows,
        f"{np.nanmedian(rms_mv):.4f}",
        f"{np.nanpercentile(rms_mv, 90):.4f}",
        f"{np.nanmax(rms_mv):.3f}",
        f"{equal.sum()}",
        f"{len(ours.accepted())}",
        f"{stored / ours.signal('voltage').size:.2f}",
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=[*PRESETS, *BBP_CELLS])
    arguments = options.parse_args()
    print_header(
        "Model", "Rows", "Median RMS (mV)", "90th percentile", "Worst", "Equal spike counts",
        "Accepted", "Bytes per sample",
    )  # fmt: skip
    for name in arguments.names:
        with tempfile.TemporaryDirectory() as folder:
            compare(name, 200 if name in PRESETS else 32, arguments.bbp, Path(folder))


if __name__ == "__main__":
    main()
