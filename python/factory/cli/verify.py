from pathlib import Path
from typing import Annotated

from typer import Argument

import factory
from factory.support.errors import FactoryError


def verify(folder: Annotated[Path, Argument(help="A dataset's folder.")]) -> None:
    """Check a dataset's files and content. Exits with 1 on any fault."""
    if faults := factory.verify_dataset(folder):
        print(*faults, sep="\n")
        raise FactoryError(
            f"{folder} failed verification. To replace missing or damaged files, run the command "
            "that generated it again."
        )
    print(f"{folder} is complete and sound.")
