from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import factory


def train(
    dataset: Annotated[Path, Argument(help="A dataset's folder.")],
    output: Annotated[Path, Option("-o", "--output", help="The run's folder.")],
    epochs: Annotated[int, Option(min=1)] = 20,
    seed: Annotated[int, Option(min=0, max=2**31 - 1)] = 0,
) -> None:
    """Train a network to read a dataset's parameters from its signals."""
    factory.train(dataset, output, epochs=epochs, seed=seed)
    print(f"Trained {output}. Next: factory evaluate {output}")
