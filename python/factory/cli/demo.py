from pathlib import Path
from typing import Annotated

from typer import Option

import factory
from factory.cli.evaluate import evaluate
from factory.cli.fit import fit
from factory.cli.generate import generate
from factory.support.extras import require

_PRESET = "hh-4e"


def demo(
    output: Annotated[Path, Option("-o", "--output", help="Where the results go.")] = Path("demo"),
    rows: Annotated[int, Option(min=1, help="Of the dataset.")] = 20_000,
    epochs: Annotated[int, Option(min=1, help="Of the training.")] = 12,
    evaluations: Annotated[int, Option(min=1, help="Candidates that the fit tries.")] = 6000,
) -> None:
    """Generate, train and evaluate, then fit a simulated cell, in a few minutes."""
    from factory.fitting.example import record_example

    require("factory.learn", "train")  # before the work, not after it
    dataset, run = output / "dataset", output / "run"
    print(f"1. factory-generate {_PRESET} -n {rows} -o {dataset}", flush=True)
    generate(_PRESET, rows, dataset, engine="vector")
    print(f"\n2. factory train {dataset} -o {run} --epochs {epochs}", flush=True)
    factory.train(dataset, run, epochs=epochs)
    print(f"\n3. factory evaluate {run}", flush=True)
    evaluate(run)
    cell, fitted = output / "cell.csv", output / "fit"
    print(f"\n4. factory fit {cell} -o {fitted} --evaluations {evaluations}", flush=True)
    record_example(cell)
    fit([cell], fitted, evaluations=evaluations)
