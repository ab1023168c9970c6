"""The rows that one writer still has to make, and how it trades them with the other writers."""

import time
from collections.abc import Iterator
from typing import Any

from factory.dataset.streams import split_of
from factory.generate.plan import JobPlan
from factory.generate.pool.mpi import POLL_S, Mailbox
from factory.generate.pool.task import Task
from factory.generate.ranges import between, count
from factory.parallel.stopping import Stop

_TASK_SECONDS = 0.25  # long beside the cost of sending a task, and short beside a request to stop
_TASK_VALUES = 2**20  # bounds the size of a result, for models that are very fast
_SPAN_VALUES = 2**25  # bounds the rows that wait for the results of other cells
_WORTH_SHARING_S = 2  # rows that change hands start a new file, so a few are not worth it


class RowQueue:
    """Rows to be cut into tasks: long enough to be efficient, and short enough to share out."""

    def __init__(self, plan: JobPlan, workers: int) -> None:
        self._plan, self._workers = plan, workers
        self.rows: list[range] = []
        self.seconds_per_row = _TASK_SECONDS / plan.model.batch_rows

    def tasks(self, supply: Iterator[list[range]]) -> Iterator[Task]:
        """Yield tasks, and ask `supply` for more rows whenever these run out."""
        plan, unit = self._plan, self._plan.model.batch_rows
        values_per_row = sum(len(s.channels) * s.samples for s in plan.header.design.signals)
        # A task is of one cell. Of all of them, it would need a full set of lanes for each.
        parts = len(plan.header.design.variants)
        while True:
            while self.rows:
                most = min(_TASK_SECONDS / self.seconds_per_row, _TASK_VALUES / values_per_row)
                fair = count(self.rows) / self._workers
                size = min(parts * min(most, fair), _SPAN_VALUES / values_per_row)
                size = max(1, int(size / unit)) * unit
                rows, rest = self.rows[0][:size], self.rows[0][size:]
                self.rows[:1] = [rest] if rest else []
                split = split_of(plan.header.seed, rows)
                whole = Task(plan.sampler.rows(rows), split, plan.audit.choose(rows), rows)
                yield from whole.parts(parts)
            if (more := next(supply, None)) is None:
                return
            self.rows = more

    def give_away(self) -> list[range]:
        """Remove and return the later half of the rows, if enough are left."""
        left = count(self.rows)
        if left < 2 or left * self.seconds_per_row / self._workers < _WORTH_SHARING_S:
            return []
        self.rows, given = between(self.rows, 0, left // 2), between(self.rows, left // 2, left)
        return given


class WorkStealing:
    """The writers of an MPI job. Each starts with a share; one that runs out asks the others.

    A writer talks only to those 1, 2, 4, 8 and so on places after it, so none is a bottleneck.
    """

    def __init__(self, comm: Any, queue: RowQueue, stop: Stop) -> None:
        self._comm, self._mailbox, self._queue, self._stop = comm, Mailbox(comm), queue, stop
        steps = (2**power for power in range((comm.size - 1).bit_length()))
        self._partners = [(comm.rank + step) % comm.size for step in steps]
        self._answer: list[range] | None = None
        self._stop_told = False

    def share(self, rows: list[range], workers: int) -> list[range]:
        """Return this writer's share of the rows, in proportion to its workers."""
        before, total = self._comm.exscan(workers) or 0, self._comm.allreduce(workers)
        first, stop = (count(rows) * mark // total for mark in (before, before + workers))
        return between(rows, first, stop)

    def supply(self) -> Iterator[list[range]]:
        while rows := next(filter(None, map(self._ask, self._partners)), None):
            yield rows

    def serve(self) -> None:
        for rank, kind, rows in self._mailbox.received():
            if kind == "ask":
                self._mailbox.send(rank, "answer", self._queue.give_away())
            elif kind == "answer":
                self._answer = rows
            else:
                self._stop.requested = True
        if self._stop.requested and not self._stop_told:
            self._stop_told = True
            for rank in self._partners:
                self._mailbox.send(rank, "stop", None)

    def leave(self) -> None:
        """Go on answering until every writer has finished."""
        self._queue.rows, barrier = [], None
        while not (barrier is not None and barrier.Test()):
            self.serve()
            if barrier is None and self._mailbox.all_read:
                barrier, self._stop_told = self._comm.Ibarrier(), True
            time.sleep(5 * POLL_S)
        self.serve()

    def _ask(self, rank: int) -> list[range]:
        self._answer = None
        self._mailbox.send(rank, "ask", None)
        while self._answer is None:
            time.sleep(POLL_S)
            self.serve()
        return self._answer
