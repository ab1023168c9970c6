"""An unfinished search on disk, as plain arrays."""

import json
import time
from dataclasses import fields
from pathlib import Path

import numpy as np

from factory.fitting.folder import CHECKPOINT_FILE
from factory.fitting.search.budget import Budget
from factory.fitting.search.descent import Descent
from factory.fitting.search.stages import Progress
from factory.support.arrays import load_named_arrays, save_named_arrays
from factory.support.errors import FactoryError

_INTERVAL_S = 3.0
_KEYS = [field.name for field in fields(Descent)]


def another_fit(folder: Path) -> FactoryError:
    return FactoryError(
        f"{folder} holds a fit of other sweeps, or with other settings. Choose another folder, or "
        "delete this one."
    )


class Checkpoint:
    def __init__(self, folder: Path, identity: str, budget: Budget) -> None:
        self._path, self._identity, self._budget = folder / CHECKPOINT_FILE, identity, budget
        self.progress = self._load() if self._path.exists() else Progress()
        self._saved_at, self._saved_stage = time.monotonic(), -1
        self.save()  # so that the folder is known to be this fit's

    def save(self) -> None:
        progress, budget = self.progress, self._budget
        if progress.stage == self._saved_stage and time.monotonic() < self._saved_at + _INTERVAL_S:
            return
        counters = progress.stage, progress.steps, len(progress.descents)
        header = json.dumps([self._identity, *counters, budget.evaluations, budget.seconds])
        arrays = {
            f"descent{number}.{key}": getattr(descent, key)
            for number, descent in enumerate(progress.descents)
            for key in _KEYS
        }
        save_named_arrays(self._path, {"header": np.array(header)} | arrays)
        self._saved_at, self._saved_stage = time.monotonic(), progress.stage

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)

    def _load(self) -> Progress:
        remedy = "Delete it, to start again."
        try:
            stored = load_named_arrays(self._path, remedy)
            header = json.loads(str(stored["header"]))
            identity, stage, steps, count, evaluations, seconds = header
            descents = [
                Descent(**{key: stored[f"descent{number}.{key}"] for key in _KEYS})
                for number in range(count)
            ]
        except (ValueError, TypeError, KeyError):
            raise FactoryError(f"{self._path} is damaged. {remedy}") from None
        if identity != self._identity:
            raise another_fit(self._path.parent)
        self._budget.resume(evaluations, seconds)
        return Progress(stage, steps, descents)
