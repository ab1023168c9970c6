from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import factory
from factory.cli.options import Assignments, Workers, overrides
from factory.parallel.launch import is_first_task
from factory.support.errors import FactoryError


def verify(
    folder: Annotated[Path, Argument(help="A dataset's or a release's folder.")],
    resimulate: Annotated[
        int, Option(metavar="K", min=0, help="Also simulate K rows again, which runs the model.")
    ] = 0,
    settings: Assignments = None,
    workers: Workers = None,
) -> None:
    """Check a dataset's files and content. Exits with 1 on any fault."""
    from factory.dataset.audit_findings import count_disagreements
    from factory.dataset.index import read_index
    from factory.dataset.layout import SUMS_NAME

    faults = factory.verify_dataset(
        folder, resimulate=resimulate, overrides=overrides(settings), workers=workers, over_mpi=True
    )
    if not is_first_task():  # its exit status is the launcher's
        return
    if faults:
        print(*faults, sep="\n")
        released = (folder / SUMS_NAME).exists()
        remedy = "copy the release again" if released else "run the command that generated it again"
        raise FactoryError(
            f"{folder} failed verification. To replace missing or damaged files, {remedy}."
        )
    header = read_index(folder.parent if folder.is_file() else folder)[0]
    if disagreements := count_disagreements(header.audit):
        print(f"{folder} is complete, and its files are intact. {disagreements}")
    else:
        print(f"{folder} is complete and sound.")
