from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import factory
from factory.cli.evaluate import evaluate
from factory.cli.fit import fit
from factory.cli.generate import generate
from factory.cli.options import Force
from factory.support.extras import require
from factory.support.global_settings import without_warnings
from factory.support.outputs import Kind, check_output

_PRESET = "hh-4e"
_MOST_ROWS = 10_000  # the simulated cell has fewer


def demo(
    output: Annotated[Path, Option("-o", "--output", help="Where the results go.")] = Path("demo"),
    rows: Annotated[int, Option(min=1, help="Of the dataset.")] = 20_000,
    epochs: Annotated[int, Option(min=1, help="Of the training.")] = 12,
    evaluations: Annotated[int, Option(min=1, help="Candidates that the fit tries.")] = 6000,
    force: Force = False,
) -> None:
    """Generate, train and evaluate, then fit a simulated cell, in a few minutes."""
    from factory.fitting.example import record_example
    from factory.fitting.folder import check_folder

    require("factory.learn", "train")  # before the work, not after it
    dataset, run, cell, fitted = (output / name for name in ("dataset", "run", "cell.csv", "fit"))
    check_output(cell, Kind("the demo's simulated cell", _is_the_example), force=force)
    check_folder(fitted, force)
    print(f"1. factory-generate {_PRESET} -n {rows} -o {dataset}", flush=True)
    generate(_PRESET, rows, dataset, engine="vector")
    print(f"\n2. factory train {dataset} -o {run} --epochs {epochs}", flush=True)
    factory.train(dataset, run, epochs=epochs, force=force)
    print(f"\n3. factory evaluate {run}", flush=True)
    evaluate(run, force=force)
    print(f"\n4. factory fit {cell} -o {fitted} --evaluations {evaluations}", flush=True)
    record_example(cell)
    fit([cell], fitted, evaluations=evaluations, force=force)


def _is_the_example(path: Path) -> bool:
    """Recognise the demo's file by its currents, as a user's may have the same headings."""
    from factory.fitting.example import STEPS_PA

    with without_warnings():  # of a table without rows
        table = np.loadtxt(path, delimiter=",", skiprows=1, max_rows=_MOST_ROWS, ndmin=2)
    levels_pa = np.unique(table[:, 1 + len(STEPS_PA) :], axis=0).tolist()
    return len(table) < _MOST_ROWS and levels_pa == sorted([list(STEPS_PA), [0] * len(STEPS_PA)])
