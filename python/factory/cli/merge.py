from pathlib import Path
from typing import Annotated

from typer import Argument

from factory.cli.options import Workers


def merge(
    folder: Annotated[Path, Argument(help="A finished dataset's or a release's folder.")],
    workers: Workers = None,
) -> None:
    """Join the shards of a dataset that has too many for plain h5py to read."""
    from factory.parallel.launch import is_first_task
    from factory.release.merge import merge_dataset

    before, after = merge_dataset(folder, workers)
    if is_first_task():
        print(f"{folder} had {before:,} shards, and has {after:,}.")
