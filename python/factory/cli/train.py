from pathlib import Path
from typing import Annotated

from typer import Option

import factory
from factory.cli.options import (
    Datasets,
    Epochs,
    Force,
    ForNewCells,
    ForRecordings,
    HoldOut,
    Network,
    Noise,
    Offset,
    Seed,
    SignalName,
)


def train(
    datasets: Datasets,
    output: Annotated[Path, Option("-o", "--output", help="The run's folder.")],
    network: Network = "default",
    epochs: Epochs = None,
    batch: Annotated[int, Option(help="Rows in a step, on each rank.")] = 128,
    learning_rate: Annotated[
        float | None, Option(help="For one rank. Default: the network's.")
    ] = None,
    width: Annotated[int, Option(help="The layers' width, where that is free.")] = 128,
    ensemble: Annotated[int, Option(help="How many networks to train and average.")] = 1,
    seed: Seed = 0,
    noise: Noise = 0.0,
    offset: Offset = 0.0,
    hold_out: HoldOut = None,
    signal: SignalName = None,
    for_recordings: ForRecordings = None,
    for_new_cells: ForNewCells = None,
    force: Force = False,
) -> None:
    """Train a network to read parameters from signals. Run again, it resumes or adds epochs."""
    factory.train(
        datasets, output, network=network, epochs=epochs, batch=batch, learning_rate=learning_rate,
        width=width, ensemble=ensemble, seed=seed, noise=noise, offset=offset,
        hold_out=hold_out or (), signal=signal, for_recordings=for_recordings,
        for_new_cells=for_new_cells, force=force,
    )  # fmt: skip
