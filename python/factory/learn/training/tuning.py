"""A search over training settings with Optuna. Jobs that name the same folder share it."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from factory.learn import load_tensorflow
from factory.learn.older_runs import upgrade_settings
from factory.learn.settings import check_settings
from factory.learn.training.data import TrainingData, open_training_data
from factory.learn.training.folder import check_is_a_folder
from factory.support import outputs
from factory.support.arguments import AnyPath, as_path, as_paths, boolean, whole_number
from factory.support.errors import FactoryError
from factory.support.extras import require
from factory.support.files import replacing
from factory.support.progress import log

_BEST_FILE, _JOURNAL_FILE = "best.json", "trials.log"
_BEST = outputs.json_object("the result of a search", "settings", "validation_rms")
_JOURNAL = outputs.text("the journal of a search", r'\{"op_code":')


def tune(
    datasets: AnyPath | Sequence[AnyPath],
    folder: AnyPath,
    trials: int = 20,
    *,
    force: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Search for the best learning rate and batch, and the default network's width.

    Trials are judged on validation rows, so the test rows stay unseen. Jobs that name the same
    folder share the search, and it resumes. Where `train` would make two sets of networks, the
    trials are of those for clean traces.

    Args:
        datasets: As for `train`.
        folder: Where the trials and `best.json` are kept.
        trials: How many finished trials the folder is to hold in all.
        force: Replace a `best.json` or `trials.log` in the folder that is not a search's.
        **options: Those of `train`. All that are not searched stay as they are given.

    Returns:
        The best settings so far, to be passed to `train` as its options.

    Raises:
        FactoryError: If an option is wrong, or the folder holds another search.

    Examples:
        >>> best = factory.tune("data", "search", trials=1, epochs=1)
        >>> sorted(best)
        ['batch', 'epochs', 'learning_rate', 'width']
    """
    folders, folder = as_paths(datasets, "datasets"), as_path(folder, "folder")
    trials, fixed = whole_number(trials, "trials", 1), check_settings(options)
    check_is_a_folder(folder)
    for name, kind in ((_BEST_FILE, _BEST), (_JOURNAL_FILE, _JOURNAL)):
        outputs.check_output(folder / name, kind, force=boolean(force, "force"))
    if force and not _JOURNAL.holds(folder / _JOURNAL_FILE):
        (folder / _JOURNAL_FILE).unlink(missing_ok=True)  # Optuna would append to it
    with ExitStack() as stack:
        data = open_training_data(folders, fixed, stack)
        optuna = require("optuna", "train")
        study, objective = _open_study(optuna, folder, data), _objective(optuna, data)
        finished = optuna.trial.TrialState.COMPLETE, optuna.trial.TrialState.PRUNED
        while len(study.get_trials(states=finished)) < trials:
            study.optimize(objective, n_trials=1)
    best = fixed.model_dump(exclude_defaults=True) | study.best_params
    with replacing(folder / _BEST_FILE) as path:
        path.write_text(
            json.dumps({"settings": best, "validation_rms": study.best_value}, indent=1)
        )
    return best


def _open_study(optuna: Any, folder: Path, data: TrainingData) -> Any:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    folder.mkdir(parents=True, exist_ok=True)
    # A journal needs no database, and works on NFS.
    journal = optuna.storages.journal.JournalFileBackend(str(folder / _JOURNAL_FILE))
    study = optuna.create_study(
        study_name="factory",
        storage=optuna.storages.JournalStorage(journal),
        pruner=optuna.pruners.MedianPruner(n_warmup_steps=1),
        load_if_exists=True,
    )
    identities = [dataset.header.identity for dataset in data.training.datasets]
    identities += data.files.hashes.values() if data.files else []
    task = json.dumps([identities, data.training.count, data.settings.model_dump()])
    *its_data, its_settings = json.loads(study.user_attrs.get("task", task))
    earlier = check_settings(upgrade_settings(its_settings))
    if its_data != [identities, data.training.count] or earlier != data.settings:
        raise FactoryError(f"{folder} holds a search on other data or settings. Choose another.")
    study.set_user_attr("task", task)
    return study


def _objective(optuna: Any, data: TrainingData) -> Callable[[Any], float]:
    load_tensorflow()
    from factory.learn.architectures.keras_state import keras_defaults
    from factory.learn.training.feed import encode
    from factory.learn.training.ranks import TrainingRanks
    from factory.learn.training.trainer import Trainer

    alone = TrainingRanks(alone=True)  # under a launcher, every task runs trials of its own
    feed, validation = encode(data, data.fit_encoder(), alone)

    @keras_defaults()
    def validation_rms(trial: Any) -> float:
        # Each range holds the default, with room on either side.
        trial.suggest_float("learning_rate", 3e-4, 1e-2, log=True)
        trial.suggest_categorical("batch", [32, 64, 128, 256])
        if data.architecture.tunes_width:
            trial.suggest_int("width", 64, 256, step=32)
        settings = data.settings.model_copy(update=trial.params)
        trainer = Trainer(replace(data, settings=settings), feed, 0, alone)
        for epoch, figures in enumerate(trainer.run(validation, None)):
            trial.report(figures["validation_rms"], epoch)
            if trial.should_prune():
                log.info(f"Trial {trial.number}: stopped early, behind the others")
                raise optuna.TrialPruned
        rms = figures["validation_rms"]
        log.info(f"Trial {trial.number}: validation RMS {rms:.2%} with {trial.params}")
        return rms

    return validation_rms
