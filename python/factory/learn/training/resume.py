"""Starting a run in its folder, or taking over what an earlier start left there."""

from pathlib import Path

import numpy as np

from factory.learn.run import (
    CODE_FOLDER,
    CONSTANTS_FILE,
    ENCODER_FILE,
    Run,
    describe_source,
    read_run,
)
from factory.learn.training.data import TrainingData
from factory.learn.training.folder import holds_a_run, remove_arrays, remove_evaluation
from factory.support.arrays import save_named_arrays
from factory.support.errors import FactoryError


def begin_run(data: TrainingData, folder: Path, part_of: Path | None = None) -> Run:
    """Return the run as it now stands in the folder, with its encoder beside it.

    `part_of` is the folder of the whole run, if these are its networks for recordings.
    """
    constants = data.constants
    attributes = {
        name: {key: np.asarray(value).tolist() for key, value in constant.attributes.items()}
        for name, constant in constants.items()
    }
    sources = [describe_source(dataset, folder) for dataset in data.training.datasets]
    run = Run(
        data.targets, data.settings, sources, attributes, data.training.count,
        data.calibration_cells, data.also_for_recordings, data.files.hashes if data.files else {},
    )  # fmt: skip
    earlier = _earlier_run(run, folder, is_a_part=bool(part_of))
    if earlier:
        _take_over(earlier, run, folder)
        run.save(folder)
    else:
        encoder = data.fit_encoder()  # which may refuse the signal, so nothing is written yet
        remove_arrays(folder)
        run.save(folder)  # first, since it marks the other files as a run's
        save_named_arrays(folder / CONSTANTS_FILE, {k: c.values for k, c in constants.items()})
        save_named_arrays(folder / ENCODER_FILE, encoder.arrays())
    if data.files:
        data.files.copy_into(folder)
    if not (earlier and run.calibration and run.also_for_recordings == earlier.also_for_recordings):
        remove_evaluation(part_of or folder)
    return run


def _earlier_run(run: Run, folder: Path, is_a_part: bool) -> Run | None:
    """Return the run in the folder, unless training should begin afresh there."""
    if not holds_a_run(folder):
        return None
    earlier = read_run(folder)
    if not (earlier.histories or earlier.earlier_histories or (folder / ENCODER_FILE).exists()):
        return None  # it was killed as it began
    # The whole run was found to agree, so a part that differs was cut short under other settings.
    if is_a_part and not earlier.calibration and _differences(earlier, run):
        return None
    return earlier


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
        remove_arrays(folder, only_checkpoints=True)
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
    if earlier.network_hashes != run.network_hashes:
        differences.append(f"the network's code; any earlier code is in its {CODE_FOLDER}/")
    return differences
