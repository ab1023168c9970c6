"""What a worker process does with one task."""

import time
from dataclasses import dataclass, field

import numpy as np

from factory.dataset.shard import Block, pack
from factory.generate.audit import Finding, compare
from factory.models.interface import Batch, Design, Model, Rows, Status


@dataclass(frozen=True)
class Task:
    """Consecutive rows."""

    rows: Rows
    split: np.ndarray
    audited: list[int]  # places among the rows

    def one_by_one(self) -> list["Task"]:
        return [
            Task(self.rows[[place]], self.split[[place]], [0] if place in self.audited else [])
            for place in range(len(self.rows))
        ]


@dataclass(frozen=True)
class Result:
    block: Block
    seconds: float = 0.0
    findings: list[Finding] = field(default_factory=list)
    audit_seconds: float = 0.0
    rank: int = 0  # set when it is relayed to a writer


def failure(design: Design, task: Task, reason: str) -> Result:
    batch = Batch.empty(design, len(task.rows))
    for row in range(len(task.rows)):
        batch.flag(row, Status.FAILED, reason)
    return Result(pack(design, task.rows, task.split, batch))


class Worker:
    def __init__(self, model: Model) -> None:
        self._model = model

    def greet(self) -> None:
        """An answer shows that the process has started."""

    def run(self, task: Task) -> Result:
        started = time.monotonic()
        batch = self._model.simulate(task.rows)
        block = pack(self._model.design, task.rows, task.split, batch)
        packed = time.monotonic()
        findings = compare(self._model, task.rows, batch, task.audited)
        return Result(
            block, packed - started, findings, time.monotonic() - packed if findings else 0
        )

    def close(self) -> None:
        self._model.close()
