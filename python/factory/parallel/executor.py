"""Sharing out work among one process's threads, and among the other ranks of its job.

Threads suffice for work that releases the GIL, as the kernels do, or that waits for a process such
as NEURON's. They spare the copying of signals between processes.
"""

import copy
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

from factory.parallel.child import Child
from factory.parallel.launch import count_workers
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Interrupted, Stop
from factory.support.arguments import boolean
from factory.support.cache import Entries, add_entries, used_entries
from factory.support.memory import workers_that_fit
from factory.support.progress import progress


class WorkerState(Protocol):
    """What each worker needs a copy of, such as a model."""

    memory_bytes: float  # that a copy needs, or 0 if that is too little to limit the workers

    def close(self) -> None:
        """End its processes. A copy that is made afterwards opens its own."""


Item = TypeVar("Item")
Result = TypeVar("Result")
State = TypeVar("State", bound=WorkerState)

_ResultOrError = tuple[Any, BaseException | None]


@dataclass(frozen=True)
class _Order:
    """One call of `map`, as it is sent to every rank."""

    work: Callable[..., Any]
    items: Sequence[Any]
    title: str
    in_processes: bool
    replicas: int | None  # their place in the executor's list


class Executor:
    """Every rank calls `lead`. Within it the first rank calls `map`, and the others serve.

    With several ranks, the work and its results must be picklable. Whatever the work has compiled
    travels with them, for nodes that share no cache.
    """

    def __init__(
        self, workers: int = 1, ranks: Ranks | None = None, stop: Stop | None = None
    ) -> None:
        self.workers, self.ranks = workers, ranks or Ranks(alone=True)
        self._stop = stop or Stop()
        self._replicas: list[Replicas[Any]] = []
        self._exchanged: set[tuple[str, str]] = set()  # entries of the cache that all ranks have

    @property
    def size(self) -> int:
        """The number of workers on all ranks."""
        return self.workers * self.ranks.size

    def lead(self, work: Callable[[], Result]) -> Result:
        """Do `work` on the first rank, and give every rank its result or its error."""
        try:
            if self.ranks.leads:
                return self.ranks.from_leader(lambda: (None, work()))[1]
            while True:
                request, content = self.ranks.from_leader(lambda: (None, None))
                if request is None:
                    return content  # type: ignore[return-value]
                self._obey(request, *content)
        finally:
            for replicas in self._replicas:
                replicas.close()

    def replicate(self, state: State) -> "Replicas[State]":
        """Give every worker a copy of `state`, which it keeps from one `map` to the next."""
        state.close()
        return self._on_all_ranks(Executor._add_replicas, state)

    def map(
        self,
        work: Callable[..., Result],
        items: Sequence[Any],
        title: str = "",
        in_processes: bool = False,
        replicas: "Replicas[Any] | None" = None,
    ) -> list[Result]:
        """Return `work(item)` for each item in order, or raise the first item's error.

        With a `title`, progress is shown. `in_processes` is for work that holds the GIL: each
        thread then hands it to a process. With `replicas`, the call is `work(own_copy, item)`.
        """
        place = self._replicas.index(replicas) if replicas else None
        order = _Order(work, items, title, in_processes, place)
        if self.ranks.size == 1 or len(items) < 2:
            outcomes = self._on_threads(order, items)
        else:
            outcomes = self._on_all_ranks(Executor._own_share, order)
        for _, error in outcomes:
            if error:
                raise error
        return [result for result, _ in outcomes]

    def _on_all_ranks(self, request: Callable[["Executor", Any], Result], argument: Any) -> Result:
        if self.ranks.size == 1:
            return request(self, argument)
        entries = used_entries(self._exchanged)
        with self._stop.deferred():
            self.ranks.from_leader(lambda: (request, (argument, entries)))
            return self._obey(request, argument, entries)

    def _obey(
        self, request: Callable[["Executor", Any], Result], argument: Any, entries: Entries
    ) -> Result:
        add_entries(entries)
        self._exchanged |= entries.keys()
        return request(self, argument)

    def _add_replicas(self, state: State) -> "Replicas[State]":
        self._replicas.append(Replicas(self, state))
        return self._replicas[-1]

    def _own_share(self, order: _Order) -> list[_ResultOrError]:
        """Work on this rank's items. The first rank gets every rank's outcomes."""
        ranks = self.ranks
        own = self._on_threads(order, order.items[ranks.rank :: ranks.size])
        compiled = {} if ranks.leads else used_entries(self._exchanged)
        self._exchanged |= compiled.keys()
        outcomes: list[_ResultOrError] = [(None, None)] * len(order.items)
        for rank, (share, entries) in enumerate(ranks.gather((own, compiled))):
            outcomes[rank :: ranks.size] = share
            add_entries(entries)
        return outcomes

    def _on_threads(self, order: _Order, items: Sequence[Any]) -> list[_ResultOrError]:
        """Work on items with this rank's cores. After an error, no further item is begun."""
        outcomes: list[_ResultOrError] = [(None, None)] * len(items)
        waiting = list(enumerate(items))[::-1]
        lock, stop = threading.Lock(), self._stop

        def serve(work: Callable[[Any], Any]) -> None:
            while True:
                with lock:
                    if not waiting:
                        return
                    place, item = waiting.pop()
                try:
                    outcomes[place] = (
                        (None, Interrupted()) if stop.requested else (work(item), None)
                    )
                except Exception as error:
                    outcomes[place] = None, error
                    with lock:
                        waiting.clear()
                with lock:
                    advance(1)

        with progress(order.title, len(items), self.ranks.leads and bool(order.title)) as advance:
            try:
                if order.replicas is None:
                    _serve_on_new_threads(serve, order, min(self.workers, len(items)))
                else:
                    self._replicas[order.replicas].serve(serve, order.work, len(items))
            finally:
                with lock:
                    waiting.clear()
        return outcomes


_Serve = Callable[[Callable[[Any], Any]], None]  # applies some work to items until none is left


@dataclass
class _InProcess:
    work: Callable[[Any], Any]


def _serve_on_new_threads(serve: _Serve, order: _Order, workers: int) -> None:
    """The calling thread is one worker, so that a signal reaches the work. The others are daemons,
    so that they do not hold up an exit."""

    def serve_through_a_process() -> None:
        with closing(Child("A worker", _InProcess, order.work)) as child:
            serve(partial(child.call, "work"))

    target = serve_through_a_process if order.in_processes else partial(serve, order.work)
    others = [threading.Thread(target=target, daemon=True) for _ in range(workers - 1)]
    for thread in others:
        thread.start()
    serve(order.work)
    for thread in others:
        thread.join()


class Replicas(Generic[State]):
    """Copies of one object, each made when a worker first needs it, and the workers' threads."""

    def __init__(self, executor: Executor, original: State) -> None:
        self.original, self.is_closed = original, False
        self.workers = workers_that_fit(executor.workers, original.memory_bytes)
        self._executor, self._threads = executor, ThreadPoolExecutor(self.workers)
        self._idle = queue.LifoQueue[State]()

    def map(self, work: Callable[[State, Item], Result], items: Sequence[Item]) -> list[Result]:
        """Return `work(own_copy, item)` for each item in order, as `Executor.map` does."""
        return self._executor.map(work, items, replicas=self)

    def slices(self, rows: int, multiple_of: int, most_rows: int) -> list[slice]:
        """Cut rows into one share for each worker, or into smaller ones of about `most_rows`."""
        workers = self.workers * self._executor.ranks.size
        multiples = min(most_rows // multiple_of, -(-rows // (multiple_of * workers)))
        size = multiple_of * max(1, multiples)
        return [slice(first, first + size) for first in range(0, rows, size)]

    def serve(self, serve: _Serve, work: Callable[[State, Any], Any], most_workers: int) -> None:
        """Run the executor's loop on this rank's threads, with a copy lent for each item."""

        def on_a_copy(item: Any) -> Any:
            try:
                state = self._idle.get_nowait()
            except queue.Empty:
                state = copy.deepcopy(self.original)
            try:
                return work(state, item)
            finally:
                self._idle.put(state)

        list(self._threads.map(serve, [on_a_copy] * min(self.workers, most_workers)))

    def close(self) -> None:
        self.is_closed = True
        self._threads.shutdown(cancel_futures=True)
        while not self._idle.empty():
            self._idle.get().close()


def with_executor(
    work: Callable[[Executor], Result], workers: int | None, over_mpi: bool
) -> Result:
    """Do `work` with this process's cores or, `over_mpi`, every rank's. All get the result."""
    ranks = Ranks(alone=not boolean(over_mpi, "over_mpi"))
    workers = count_workers(workers, ranks.size)
    if ranks.size == 1:
        return work(Executor(workers))
    with Stop() as stop, ranks.all_or_none():
        executor = Executor(workers, ranks, stop)
        return executor.lead(lambda: work(executor))
