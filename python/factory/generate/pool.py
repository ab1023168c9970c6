"""Worker processes that take tasks as they come free, and are replaced when they die."""

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from multiprocessing.connection import wait

from factory.generate.worker import Result, Task, Worker, failure
from factory.models.interface import Model
from factory.support.child import Child, ChildDied
from factory.support.errors import FactoryError
from factory.support.progress import log

# Results wait for those before them. Behind a slow task, the workers pause at this much.
_MOST_WAITING_BYTES = 64 * 2**20
_MOST_FAILED_STARTS = 3


@dataclass(eq=False)
class _Slot:
    task: Task
    running: bool = False
    crashes: int = 0
    result: Result | None = None


class Pool:
    def __init__(self, model: Model, workers: int) -> None:
        self._model, self._size = model, workers
        self._line: deque[_Slot] = deque()
        self._idle: list[Child] = []
        self._busy: dict[Child, _Slot | None] = {}  # None: still starting
        self._failed_starts = 0

    def run(self, tasks: Iterator[Task]) -> Generator[Result, None, None]:
        """Results in the order of the tasks, which are drawn only as workers come free."""
        try:
            self._start(self._size)
            while self._dispatch(tasks):
                ready = wait([worker.connection for worker in self._busy])
                for worker in [worker for worker in self._busy if worker.connection in ready]:
                    self._collect(worker)
                self._dispatch(tasks)  # first, so that no worker waits while results are written
                while self._line and (result := self._line[0].result):
                    self._line.popleft()
                    yield result
        finally:
            for worker in [*self._idle, *self._busy]:
                worker.close()

    def _start(self, count: int) -> None:
        # All at once: sending the model waits until a worker is up to read it.
        workers = [Child("A worker", Worker, self._model) for _ in range(count)]
        self._busy |= dict.fromkeys(workers)
        for worker in workers:
            worker.send("greet")

    def _dispatch(self, tasks: Iterator[Task]) -> bool:
        """Give work to the idle workers. False once there is nothing to wait for."""
        while self._idle:
            slot = next((s for s in self._line if not s.running and not s.result), None)
            if slot is None:
                if sum(s.result.block.bytes for s in self._line if s.result) > _MOST_WAITING_BYTES:
                    break
                if (task := next(tasks, None)) is None:
                    return bool(self._line)
                self._line.append(slot := _Slot(task))
            slot.running = True
            self._busy[worker := self._idle.pop()] = slot
            worker.send("run", slot.task)
        return True

    def _collect(self, worker: Child) -> None:
        slot = self._busy[worker]
        try:
            result = worker.receive()
        except ChildDied as death:
            del self._busy[worker]
            worker.close()
            self._after_death(slot, death)
            self._start(1)
            return
        del self._busy[worker]
        self._idle.append(worker)
        self._failed_starts = 0
        if slot:
            slot.result = result

    def _after_death(self, slot: _Slot | None, death: ChildDied) -> None:
        """Try the task again; then each of its rows alone, to find the one at fault."""
        cause = str(death).partition(". ")[0].rstrip(".")
        if slot is None:
            self._failed_starts += 1
            if self._failed_starts > _MOST_FAILED_STARTS * self._size:
                raise FactoryError(f"Workers cannot start: {death}")
            log.warning(f"{cause} as it started; starting another.")
            return
        index = slot.task.rows.index
        log.warning(f"{cause} during rows {index[0]} to {index[-1]}; starting another.")
        slot.running, slot.crashes = False, slot.crashes + 1
        if slot.crashes < 2:
            return
        if len(index) == 1:
            slot.result = failure(self._model.design, slot.task, f"crashed: {cause}")
            return
        place = self._line.index(slot)
        del self._line[place]
        for task in reversed(slot.task.one_by_one()):
            self._line.insert(place, _Slot(task))
