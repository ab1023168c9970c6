"""An unfinished search on disk, as plain arrays."""

import json
import time
from dataclasses import fields
from pathlib import Path

import numpy as np

from factory.fitting.budget import Budget
from factory.fitting.descent import Descent
from factory.fitting.search import Progress
from factory.support.arrays import load_arrays, save_arrays
from factory.support.errors import FactoryError

CHECKPOINT_FILE = "checkpoint.npz"
_INTERVAL_S = 3.0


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
        arrays = [getattr(each, key.name) for each in progress.descents for key in fields(Descent)]
        save_arrays(self._path, [np.array(header), *arrays])
        self._saved_at, self._saved_stage = time.monotonic(), progress.stage

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)

    def _load(self) -> Progress:
        remedy = "Delete it, to start again."
        try:
            header, *arrays = load_arrays(self._path, remedy)
            identity, stage, steps, count, evaluations, seconds = json.loads(str(header))
        except (ValueError, TypeError):
            raise FactoryError(f"{self._path} is damaged. {remedy}") from None
        if identity != self._identity:
            raise another_fit(self._path.parent)
        self._budget.resume(evaluations, seconds)
        size = len(fields(Descent))
        return Progress(stage, steps, [Descent(*arrays[n * size :][:size]) for n in range(count)])
