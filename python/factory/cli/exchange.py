from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import factory
from factory.cli.options import Force, Workers
from factory.parallel.launch import is_first_task
from factory.support.errors import FactoryError


def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="A dataset or a release, of cells.")],
    output: Annotated[Path, Option("-o", "--output", help="A new .h5 file.")],
    layout: Annotated[
        str, Option(metavar="final|2019", help="Voltages as int16, or as float64.")
    ] = "final",
    cell: Annotated[str | None, Option(help="Which cell, if the dataset has several.")] = None,
    workers: Workers = None,
    force: Force = False,
) -> None:
    """Write a dataset in the layout of Ben-Shalom, Balewski and Baratham."""
    factory.export_dataset(
        folder, output, layout=layout, cell=cell, workers=workers, over_mpi=True, force=force
    )
    if is_first_task():
        print(f"Wrote {output}")


def import_(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="HDF5 files of one model.")],
    output: Annotated[Path, Option("-o", "--output", help="A new folder for the dataset.")],
    dt: Annotated[float | None, Option(metavar="MS", help="The sampling interval.")] = None,
    window: Annotated[
        str | None, Option(metavar="START,STOP", help="Keep only this part, in ms.")
    ] = None,
    seed: Annotated[int, Option(min=0, max=2**63 - 1, help="Decides the split.")] = 0,
) -> None:
    """Make a dataset of files in the layout of Ben-Shalom, Balewski and Baratham."""
    span = None
    if window:
        try:
            start, stop = map(float, window.split(","))
        except ValueError:
            raise FactoryError(f"--window {window}: write it like 110,290.") from None
        span = start, stop
    dataset = factory.import_dataset(files, output, dt=dt, window=span, seed=seed)
    print(f"{output}: {len(dataset):,} rows. `factory inspect` shows them.")
