from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import factory
from factory.cli.options import Assignments, Workers, overrides
from factory.parallel.launch import is_first_task


def release(
    folder: Annotated[Path, Argument(metavar="DIR", help="A finished dataset.")],
    output: Annotated[Path, Option("-o", "--output", help="A new folder for the release.")],
    name: Annotated[str | None, Option(help="Default: the new folder's name.")] = None,
    licence: Annotated[
        str | None, Option("--licence", "--license", help="Of the data, such as CC-BY-4.0.")
    ] = None,
    citation: Annotated[str | None, Option(help="How to cite the data.")] = None,
    url: Annotated[str | None, Option(help="Where the release will be published.")] = None,
    inputs: Annotated[
        str,
        Option(metavar="auto|all|none", help="Input files to copy. auto: all but restricted ones."),
    ] = "auto",
    shard_mb: Annotated[float, Option(help="The size to aim for.")] = 256,
    settings: Assignments = None,
    creator: Annotated[str | None, Option(help="Who made the data.")] = None,
    workers: Workers = None,
) -> None:
    """Copy a dataset's accepted rows, shuffled and checksummed, for use offline."""
    factory.release_dataset(
        folder, output, name=name, licence=licence, citation=citation, url=url, inputs=inputs,
        shard_mb=shard_mb, overrides=overrides(settings), creator=creator, workers=workers,
        over_mpi=True,
    )  # fmt: skip
    if is_first_task():
        print(f"Released in {output}. Its card is {output / 'README.md'}")
