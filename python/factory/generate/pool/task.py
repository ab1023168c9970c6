"""What a worker process does with one task."""

import time
from dataclasses import dataclass, field

import numpy as np

from factory.dataset.audit_findings import Finding
from factory.dataset.shard import Block, pack
from factory.generate.audit import compare
from factory.models.interface import Batch, Design, Model, Rows, Status


@dataclass(frozen=True)
class Task:
    """Consecutive rows, or some of them."""

    rows: Rows
    split: np.ndarray
    audited: list[int]  # places among the rows
    span: range  # the consecutive rows

    def parts(self, count: int) -> list["Task"]:
        """Split the task. Rows are dealt out in turn, as they are among a model's variants."""
        return [
            Task(
                self.rows[first::count],
                self.split[first::count],
                [place // count for place in self.audited if place % count == first],
                self.span,
            )
            for first in range(min(count, len(self.rows)))
        ]


@dataclass(frozen=True)
class Result:
    block: Block
    index: np.ndarray  # of each of its rows
    span: range  # as its task has it
    seconds: float = 0.0
    findings: list[Finding] = field(default_factory=list)
    audit_seconds: float = 0.0
    files_read: dict[str, str] = field(default_factory=dict)  # by its worker, so far
    rank: int = 0  # set when it is relayed to a writer


def failure(design: Design, task: Task, reason: str) -> Result:
    batch = Batch.empty(design, len(task.rows))
    for row in range(len(task.rows)):
        batch.flag(row, Status.FAILED, reason)
    return Result(pack(design, task.rows, task.split, batch), task.rows.index, task.span)


class Assembly:
    """Results that wait for the rest of their span, since a shard's rows are consecutive."""

    def __init__(self) -> None:
        self._waiting: dict[range, list[Result]] = {}

    def add(self, result: Result) -> Result | None:
        """Take a part's result, and return the whole span's if that completes it."""
        span, parts = result.span, self._waiting.setdefault(result.span, [])
        parts.append(result)
        if sum(len(part.index) for part in parts) < len(span):
            return None
        del self._waiting[span]
        if len(parts) == 1:
            return result
        order = np.argsort(np.concatenate([part.index for part in parts]))
        return Result(
            Block.joined([part.block for part in parts]).reordered(order, span.start),
            np.array(span),
            span,
            sum(part.seconds for part in parts),
            [finding for part in parts for finding in part.findings],
            sum(part.audit_seconds for part in parts),
            {name: value for part in parts for name, value in part.files_read.items()},
        )


class Worker:
    def __init__(self, model: Model) -> None:
        self._model = model

    def greet(self) -> None:
        """Do nothing. An answer shows that the process has started."""

    def run(self, task: Task) -> Result:
        started = time.monotonic()
        batch = self._model.simulate(task.rows)
        block = pack(self._model.design, task.rows, task.split, batch)
        packed = time.monotonic()
        findings = compare(self._model, task.rows, batch, task.audited)
        audit_s = time.monotonic() - packed if findings else 0
        seconds, read = packed - started, self._model.files_read()
        return Result(block, task.rows.index, task.span, seconds, findings, audit_s, read)

    def close(self) -> None:
        self._model.close()
