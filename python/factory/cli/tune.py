import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

import factory
from factory.cli.flags import OPPOSITE_FLAGS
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


def tune(
    datasets: Datasets,
    output: Annotated[Path, Option("-o", "--output", help="The search's folder.")],
    trials: Annotated[int, Option(min=1, help="In all, over every job on this folder.")] = 20,
    network: Network = "default",
    epochs: Epochs = None,
    seed: Seed = 0,
    noise: Noise = 0.0,
    offset: Offset = 0.0,
    hold_out: HoldOut = None,
    signal: SignalName = None,
    for_recordings: ForRecordings = None,
    for_new_cells: ForNewCells = None,
    force: Force = False,
) -> None:
    """Search for the best learning rate, batch and width. Jobs can share and resume a folder."""
    best = factory.tune(
        datasets, output, trials, network=network, epochs=epochs, seed=seed, noise=noise,
        offset=offset, hold_out=hold_out or (), signal=signal, for_recordings=for_recordings,
        for_new_cells=for_new_cells, force=force,
    )  # fmt: skip
    flags = [
        _as_flag(key, item)
        for key, value in best.items()
        for item in (value if isinstance(value, tuple) else [value])
    ]
    print("The best settings so far:")
    print(shlex.join(["factory", "train", *map(str, datasets), "-o", "RUN", *flags]))


def _as_flag(key: str, value: object) -> str:
    if value is False:
        return OPPOSITE_FLAGS[key]
    return f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
