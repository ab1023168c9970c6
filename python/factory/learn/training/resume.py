"""Starting a run in its folder, or taking over what an earlier start left there."""

from pathlib import Path

import numpy as np

from factory.learn.run import (
    CONSTANTS_FILE,
    ENCODER_FILE,
    RUN_FILE,
    Run,
    checkpoint_path,
    describe_source,
    load_run,
)
from factory.learn.settings import Settings
from factory.learn.training.data import TrainingData
from factory.support.arrays import save_named_arrays
from factory.support.errors import FactoryError


def begin_run(data: TrainingData, settings: Settings, folder: Path) -> Run:
    """The run as it now stands in the folder, with its encoder beside it."""
    datasets = data.training.datasets
    constants = datasets[0].header.constants
    attributes = {
        name: {key: np.asarray(value).tolist() for key, value in constant.attributes.items()}
        for name, constant in constants.items()
    }
    sources = [describe_source(dataset, folder) for dataset in datasets]
    run = Run(
        data.targets, settings, sources, attributes, data.training.count, data.calibration_cells
    )
    if (folder / RUN_FILE).exists():
        _take_over(load_run(folder), run, folder)
    else:
        save_named_arrays(folder / CONSTANTS_FILE, {k: c.values for k, c in constants.items()})
        save_named_arrays(folder / ENCODER_FILE, data.fit_encoder(settings).arrays())
        _remove_checkpoints(folder)
    run.save(folder)
    return run


def _take_over(earlier: Run, run: Run, folder: Path) -> None:
    if differences := _differences(earlier, run):
        lines = [f"{folder} holds a run that differs in:", *(f"  {text}" for text in differences)]
        remedy = (
            "Undo the difference to resume it, or choose another folder. Once it has finished, "
            "it can be given more epochs."
        )
        raise FactoryError("\n".join([*lines, remedy]))
    if _adds_epochs(earlier, run):
        run.earlier_histories = earlier.histories
        _remove_checkpoints(folder)
    else:
        run.histories, run.earlier_histories = earlier.histories, earlier.earlier_histories
        if earlier.settings == run.settings:
            run.calibration = earlier.calibration


def _adds_epochs(earlier: Run, run: Run) -> bool:
    epochs = run.settings.epochs
    if not earlier.calibration or epochs in (None, earlier.settings.epochs):
        return False
    return all(len(history) < (epochs or 0) for history in earlier.histories)


def _differences(earlier: Run, run: Run) -> list[str]:
    before, now = (
        item.settings.model_dump() | {"training rows": item.training_rows}
        for item in (earlier, run)
    )
    if run.settings.ensemble >= max(len(earlier.histories), len(earlier.earlier_histories)):
        del now["ensemble"]
    if _adds_epochs(earlier, run):
        del now["epochs"]
    differences = [
        f"{key}: {before[key]} in the folder, {now[key]} now"
        for key in now
        if before[key] != now[key]
    ]
    if [s.identity for s in earlier.sources] != [s.identity for s in run.sources]:
        differences.append("the datasets")
    return differences


def _remove_checkpoints(folder: Path) -> None:
    for stale in folder.glob(checkpoint_path(folder, "*").name):
        stale.unlink()
