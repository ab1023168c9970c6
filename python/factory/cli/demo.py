from pathlib import Path
from typing import Annotated

from typer import Option

import factory
from factory.cli.evaluate import evaluate
from factory.cli.fit import fit
from factory.cli.generate import generate
from factory.support.extras import require

_PRESET, _ROWS, _EPOCHS = "hh-4e", 20_000, 12
_EVALUATIONS = 6000


def demo(
    output: Annotated[Path, Option("-o", "--output", help="Where the results go.")] = Path("demo"),
) -> None:
    """Generate, train and evaluate, then fit a simulated cell, in a few minutes."""
    from factory.fitting.example import record_example

    require("factory.learn", "train")  # before the work, not after it
    dataset, run = output / "dataset", output / "run"
    print(f"1. factory-generate {_PRESET} -n {_ROWS} -o {dataset}", flush=True)
    generate(_PRESET, _ROWS, dataset, engine="vector")
    print(f"\n2. factory train {dataset} -o {run} --epochs {_EPOCHS}", flush=True)
    factory.train(dataset, run, epochs=_EPOCHS)
    print(f"\n3. factory evaluate {run}", flush=True)
    evaluate(run)
    cell, fitted = output / "cell.csv", output / "fit"
    print(f"\n4. factory fit {cell} -o {fitted} --evaluations {_EVALUATIONS}", flush=True)
    record_example(cell)
    fit([cell], fitted, evaluations=_EVALUATIONS)
