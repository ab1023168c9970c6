"""A search over training settings with Optuna. Jobs that name the same folder share it."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from factory.learn.settings import check_settings
from factory.learn.training.job import Paths, open_training_data
from factory.learn.training.ranks import Ranks
from factory.learn.training.trainer import Trainer
from factory.support.errors import FactoryError
from factory.support.extras import require
from factory.support.files import replacing
from factory.support.progress import log


def tune(datasets: Paths, folder: str | Path, trials: int = 20, **options: Any) -> dict[str, Any]:
    """Search until the folder holds `trials` finished trials. Returns the best settings.

    Trials are judged on validation rows, so the test rows stay unseen.
    """
    optuna, folder, fixed = require("optuna", "train"), Path(folder), check_settings(**options)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    states = optuna.trial.TrialState
    with ExitStack() as stack:
        data = open_training_data(datasets, fixed, stack)
        folder.mkdir(parents=True, exist_ok=True)
        # A journal needs no database, and works on NFS.
        journal = optuna.storages.journal.JournalFileBackend(str(folder / "trials.log"))
        study = optuna.create_study(
            study_name="factory",
            storage=optuna.storages.JournalStorage(journal),
            pruner=optuna.pruners.MedianPruner(n_warmup_steps=1),
            load_if_exists=True,
        )
        identities = [dataset.header.identity for dataset in data.training.datasets]
        task = json.dumps([identities, data.training.count, fixed.model_dump()])
        if study.user_attrs.get("task", task) != task:
            raise FactoryError(
                f"{folder} holds a search on other data or settings. Choose another."
            )
        study.set_user_attr("task", task)

        alone = Ranks(alone=True)  # under a launcher, every task runs trials of its own
        feed, validation = data.encode(data.fit_encoder(fixed), fixed, alone)

        def objective(trial: Any) -> float:
            trial.suggest_float("learning_rate", 3e-4, 1e-2, log=True)
            trial.suggest_categorical("batch", [32, 64, 128, 256])
            if fixed.network == "default":
                trial.suggest_int("width", 64, 256, step=32)
            settings = fixed.model_copy(update=trial.params)
            trainer = Trainer(data.targets, feed, settings, 0, alone)
            for epoch, figures in enumerate(trainer.run(validation, None)):
                trial.report(figures["validation_rms"], epoch)
                if trial.should_prune():
                    log.info(f"Trial {trial.number}: stopped early, behind the others")
                    raise optuna.TrialPruned
            rms = figures["validation_rms"]
            log.info(f"Trial {trial.number}: validation RMS {rms:.2%} with {trial.params}")
            return rms

        while len(study.get_trials(states=(states.COMPLETE, states.PRUNED))) < trials:
            study.optimize(objective, n_trials=1)
    best = fixed.model_dump(exclude_defaults=True) | study.best_params
    with replacing(folder / "best.json") as path:
        path.write_text(
            json.dumps({"settings": best, "validation_rms": study.best_value}, indent=1)
        )
    return best
