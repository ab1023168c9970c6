"""The worker processes of one rank."""

from multiprocessing.connection import wait
from typing import NamedTuple

from factory.generate.pool.task import Result, Task, Worker
from factory.models.interface import Model
from factory.parallel.child import Child, ChildDied


class WorkerId(NamedTuple):
    rank: int  # within its team
    number: int


Event = tuple[WorkerId, Result | ChildDied | None]  # None: the worker has started

TICK_S = 0.1  # the longest wait for a result, so that a request to stop is soon noticed


class WorkerPool:
    """This rank's workers. One that dies is replaced."""

    def __init__(self, model: Model, count: int, rank: int = 0) -> None:
        self._model, self.size = model, count
        self._processes: dict[WorkerId, Child] = {}
        self._busy: set[WorkerId] = set()
        self._start([WorkerId(rank, number) for number in range(count)])

    @property
    def all_busy(self) -> bool:
        return len(self._busy) == len(self._processes)

    def give(self, worker: WorkerId, task: Task) -> None:
        self._busy.add(worker)
        self._processes[worker].send("run", task)

    def events(self, timeout_s: float = TICK_S) -> list[Event]:
        workers = {self._processes[worker].connection: worker for worker in self._busy}
        ready = wait(list(workers), timeout_s)
        return [
            self._collect(worker) for connection, worker in workers.items() if connection in ready
        ]

    def close(self) -> None:
        while self._processes:
            self._processes.popitem()[1].close()

    def _collect(self, worker: WorkerId) -> Event:
        self._busy.remove(worker)
        try:
            return worker, self._processes[worker].receive()
        except ChildDied as death:
            self._processes[worker].close()
            self._start([worker])
            return worker, death

    def _start(self, workers: list[WorkerId]) -> None:
        # They are all started first, since sending the model waits until a worker can read it.
        self._processes |= {worker: Child("A worker", Worker, self._model) for worker in workers}
        self._busy.update(workers)
        for worker in workers:
            self._processes[worker].send("greet")
