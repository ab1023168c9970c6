"""`train`: from datasets to a finished run."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from factory.learn import load_tensorflow
from factory.learn.run import RECORDINGS_FOLDER, read_run
from factory.learn.settings import check_settings
from factory.learn.training.data import open_training_data
from factory.learn.training.folder import check_run_folder, holds_a_run
from factory.support.arguments import AnyPath, as_path, as_paths, boolean


def train(
    datasets: AnyPath | Sequence[AnyPath], folder: AnyPath, *, force: bool = False, **options: Any
) -> Path:
    """Train networks to read a dataset's parameters from its signal, and calibrate their intervals.

    For a membrane potential or a clamp's current, it trains two sets of networks by default: one
    for clean traces, and one for recordings. `predict` picks between them for each trace.

    Called again on the same folder, it resumes. A finished run can be given more `epochs` or a
    larger `ensemble`, and nothing else may change. Under Horovod, every rank calls it.

    Args:
        datasets: A dataset or its folder, or a list of them with the same parameters and stimulus.
        folder: Where the run is kept.
        force: Replace files in the folder that have the names of a run's, but are not a run's.
        **options: Any of the following.
            `network` is "default"; "posterior", which adds a joint posterior to that; "probes",
            which is "posterior" for cells of many shapes that are recorded at several sites;
            "windows", which reads each 300 samples of ongoing activity by themselves; one of
            the published "paper", "spectral" and "classifier"; or a Python file whose function
            `network(inputs, parameters)` applies Keras layers and returns their features.
            `epochs` is the number of passes over the rows in all, by default from 10 to 100.
            `batch` (128) is the rows in a step, and `learning_rate` (0.003) is for one rank.
            `width` (128) is the layers' width, and `ensemble` (1) how many networks to average.
            `seed` (0) decides the first weights and the order of the rows.
            `noise` (0) is the largest deviation of the noise added to a trace, and `offset` (0)
            the deviation of a constant added to it, both in the signal's units. With either, one
            set of networks is trained, for such traces.
            `for_recordings=True` trains only the networks for recordings. It adds a drift, an
            amplifier's filter and a bridge error, and makes `noise` 1 mV and `offset` 2 mV (or
            both 0.02 nA) unless they are given. False trains only those for clean traces.
            `for_new_cells` keeps a tenth of the cells out of training and sets the intervals on
            them, so that those allow for a cell that the networks never saw. By default it does
            so with ten cells or more.
            `hold_out` names cells to keep out of training, for `evaluate` to test on.
            `signal` names the signal to read, by default the first.

    Returns:
        The run's folder, for `evaluate`, `load_run` and `predict`.

    Raises:
        FactoryError: If an option is wrong, the datasets do not suit each other, or the folder
            holds another run.

    Examples:
        >>> factory.train("data", "small-run", epochs=1, width=8).name
        'small-run'
    """
    folders, folder = as_paths(datasets, "datasets"), as_path(folder, "folder")
    settings = check_settings(options)
    for own in (folder, folder / RECORDINGS_FOLDER):
        check_run_folder(own, boolean(force, "force"))
    if settings.for_new_cells is None and holds_a_run(folder):  # a run goes on as it was begun
        begun = read_run(folder).settings.for_new_cells
        settings = settings.model_copy(update={"for_new_cells": begun})
    with ExitStack() as stack:
        data = open_training_data(folders, settings, stack)
        load_tensorflow()
        from factory.learn.training.members import train_run

        train_run(data, folder)
    return folder
