"""Copies of one model, on a thread for each core.

Threads will do, since the kernels release the GIL and NEURON has processes of its own. They spare
the copying of signals between processes.
"""

import copy
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from factory.models.interface import Model
from factory.support.errors import FactoryError
from factory.support.memory import available_bytes

AnyModel = TypeVar("AnyModel", bound=Model)
Task = TypeVar("Task")
Result = TypeVar("Result")


class ModelThreads(Generic[AnyModel]):
    def __init__(self, model: AnyModel, workers: int) -> None:
        model.close()  # each copy opens what it needs
        if model.memory_bytes:
            workers = max(1, min(workers, int(available_bytes() // model.memory_bytes)))
        self.model, self.workers = model, workers
        self._threads: ThreadPoolExecutor | None = ThreadPoolExecutor(workers)
        self._idle = queue.LifoQueue[AnyModel]()

    def map(self, work: Callable[[AnyModel, Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """`work(model, task)` for each task, in order."""
        if not self._threads:
            raise FactoryError("This Simulator is closed. Make another.")

        def on_a_copy(task: Task) -> Result:
            try:
                model = self._idle.get_nowait()
            except queue.Empty:
                model = copy.deepcopy(self.model)
            try:
                return work(model, task)
            finally:
                self._idle.put(model)

        return list(self._threads.map(on_a_copy, tasks))

    def parts(self, rows: int, most_rows: int) -> list[slice]:
        """A share for each worker, or smaller ones, in whole batches of the model's."""
        step = self.model.batch_rows
        size = step * max(1, min(most_rows // step, -(-rows // (step * self.workers))))
        return [slice(first, first + size) for first in range(0, rows, size)]

    def close(self) -> None:
        if threads := self._threads:
            self._threads = None
            threads.shutdown(cancel_futures=True)
        while not self._idle.empty():
            self._idle.get().close()
