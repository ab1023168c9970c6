"""Handing tasks to workers as they come free, and putting their results back in order."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from factory.generate.pool.task import Result, Task, failure
from factory.generate.pool.workers import WorkerId, WorkerPool
from factory.models.interface import Design
from factory.parallel.child import ChildDied
from factory.support.errors import FactoryError
from factory.support.progress import log

# Results wait for those before them, so that a shard's rows follow each other. Behind a slow task
# the workers pause at this many bytes, and no result waits longer than this to be stored.
_MOST_WAITING_BYTES, MOST_WAITING_S = 64 * 2**20, 60
_MOST_FAILED_STARTS = 3  # in a row for each worker; more is no accident
_GRACE_S = 10  # for running tasks, after a request to stop


@dataclass(eq=False)
class _Slot:
    task: Task
    running: bool = False
    crashes: int = 0
    result: Result | None = None
    due: float = math.inf


class Scheduler:
    def __init__(self, design: Design, pool: WorkerPool, tasks: Iterator[Task]) -> None:
        self._design, self._pool = design, pool
        self._tasks: Iterator[Task] | None = tasks
        self._slots: list[_Slot] = []
        self._idle: list[WorkerId] = []
        self._busy: dict[WorkerId, _Slot] = {}
        self._failed_starts, self._deadline = 0, math.inf

    def rounds(self) -> Iterator[list[Result]]:
        """Yield the results that are ready to be stored, if any, several times a second."""
        while (self._tasks or self._slots) and time.monotonic() < self._deadline:
            self._dispatch()
            for worker, event in self._pool.events():
                self._collect(worker, event)
            self._dispatch()  # first, so that no worker waits while results are written
            yield self._release()
        yield [slot.result for slot in self._slots if slot.result]

    def wind_down(self) -> None:
        """Draw no more tasks, and give the running ones a moment to finish."""
        self._tasks, self._deadline = None, min(self._deadline, time.monotonic() + _GRACE_S)

    def _release(self) -> list[Result]:
        now = time.monotonic()
        overdue = max((i for i, slot in enumerate(self._slots) if slot.due <= now), default=-1)
        ready, held = [], list[_Slot]()
        for place, slot in enumerate(self._slots):
            if slot.result and (not held or place <= overdue):
                ready.append(slot.result)
            else:
                held.append(slot)
        self._slots = held
        return ready

    def _dispatch(self) -> None:
        while self._idle:
            slot = next((s for s in self._slots if not s.running and not s.result), None)
            if slot is None:
                waiting = [s.result.block.bytes for s in self._slots if s.result]
                if len(waiting) > self._pool.size and sum(waiting) > _MOST_WAITING_BYTES:
                    return
                if not self._tasks or (task := next(self._tasks, None)) is None:
                    self._tasks = None
                    return
                self._slots.append(slot := _Slot(task))
            slot.running = True
            self._busy[worker := self._idle.pop()] = slot
            self._pool.give(worker, slot.task)

    def _collect(self, worker: WorkerId, event: Result | ChildDied | None) -> None:
        slot = self._busy.pop(worker, None)
        if isinstance(event, ChildDied):
            self._after_death(slot, event)
            return
        self._idle.append(worker)
        self._failed_starts = 0
        if slot:
            slot.result, slot.due = event, time.monotonic() + MOST_WAITING_S

    def _after_death(self, slot: _Slot | None, death: ChildDied) -> None:
        """Try the task again; then each of its rows alone, to find the one at fault."""
        cause = str(death).partition(". ")[0].rstrip(".")
        if slot is None:
            self._failed_starts += 1
            if self._failed_starts > _MOST_FAILED_STARTS * self._pool.size:
                raise FactoryError(f"Workers cannot start: {death}")
            log.warning(f"{cause} as it started; starting another.")
            return
        index = slot.task.rows.index
        log.warning(f"{cause} during rows {index[0]} to {index[-1]}; starting another.")
        slot.running, slot.crashes = False, slot.crashes + 1
        if slot.crashes < 2:
            return
        if len(index) == 1:
            slot.result = failure(self._design, slot.task, f"crashed: {cause}")
            return
        place = self._slots.index(slot)
        self._slots[place : place + 1] = map(_Slot, slot.task.parts(len(index)))
