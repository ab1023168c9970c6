"""Work that one process shares out: among its threads, and among the job's other ranks."""

import threading
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from factory.support.arguments import refusal
from factory.support.cache import add_entries, used_entries
from factory.support.child import Child
from factory.support.launch import count_workers
from factory.support.progress import progress
from factory.support.ranks import Ranks
from factory.support.stopping import Interrupted, Stop

Item = TypeVar("Item")
Result = TypeVar("Result")

_Outcome = tuple[Any, BaseException | None]


@dataclass
class _Worker:
    work: Callable[[Any], Any]


class Crew:
    """The first rank calls `lead`, and within it `map`. The others serve it meanwhile.

    Threads will do for work that waits for other processes, or that releases the GIL. With several
    ranks, the work and its results must be fit to send, and what the work compiled goes with them.
    """

    def __init__(
        self, workers: int = 1, ranks: Ranks | None = None, stop: Stop | None = None
    ) -> None:
        self._workers, self._ranks, self._stop = workers, ranks or Ranks(alone=True), stop or Stop()
        self._exchanged: set[tuple[str, str]] = set()  # entries of the cache that all ranks have

    @property
    def size(self) -> int:
        return self._workers * self._ranks.size

    def lead(self, work: Callable[[], Result]) -> Result:
        """Every rank calls this, and gets the first one's result or error."""
        if self._ranks.leads:
            return self._ranks.from_leader(lambda: (None, work()))[1]
        while True:
            order, result = self._ranks.from_leader(lambda: (None, None))
            if order is None:
                return result  # type: ignore[return-value]
            self._carry_out(*order)

    def map(
        self,
        work: Callable[[Item], Result],
        items: Sequence[Item],
        title: str,
        in_processes: bool = False,
    ) -> list[Result]:
        """In the order of the items. If any fails, the first such error is raised.

        `in_processes` is for work that holds the GIL: each thread then hands it to a process.
        """
        if self._ranks.size == 1 or len(items) < 2:
            outcomes = self._on_threads(work, items, title, in_processes)
        else:
            order = work, items, title, in_processes, used_entries(self._exchanged)
            with self._stop.deferred():
                self._ranks.from_leader(lambda: (order, None))
                outcomes = self._carry_out(*order)
        for _, error in outcomes:
            if error:
                raise error
        return [result for result, _ in outcomes]

    def _carry_out(
        self,
        work: Callable[[Any], Any],
        items: Sequence[Any],
        title: str,
        in_processes: bool,
        entries: Any,
    ) -> list[_Outcome]:
        ranks = self._ranks
        add_entries(entries)
        self._exchanged |= entries.keys()
        own = self._on_threads(work, items[ranks.rank :: ranks.size], title, in_processes)
        shares = ranks.gather((own, {} if ranks.leads else used_entries(self._exchanged)))
        outcomes: list[_Outcome] = [(None, None)] * len(items)
        for rank, (share, made) in enumerate(shares):
            outcomes[rank :: ranks.size] = share
            add_entries(made)
        return outcomes

    def _on_threads(
        self, work: Callable[[Any], Any], items: Sequence[Any], title: str, in_processes: bool
    ) -> list[_Outcome]:
        """After an error, no further item is begun."""
        outcomes: list[_Outcome] = [(None, None)] * len(items)
        waiting = list(enumerate(items))[::-1]
        lock, stop = threading.Lock(), self._stop

        def serve_through_a_process() -> None:
            with closing(Child("A worker", _Worker, work)) as child:
                serve(partial(child.call, "work"))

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

        # This thread works too, so that a signal reaches it; the others do not hold up an exit.
        count = min(self._workers, len(items)) - 1
        help_out = serve_through_a_process if in_processes else partial(serve, work)
        others = [threading.Thread(target=help_out, daemon=True) for _ in range(count)]
        with progress(title, len(items), self._ranks.leads) as advance:
            try:
                for thread in others:
                    thread.start()
                serve(work)
                for thread in others:
                    thread.join()
            finally:
                with lock:
                    waiting.clear()
        return outcomes


def as_a_crew(work: Callable[[Crew], Result], workers: int | None, over_mpi: bool) -> Result:
    """On this process's cores; and `over_mpi`, on those of all ranks, which all get the result."""
    if not isinstance(over_mpi, bool):
        raise refusal(over_mpi, "over_mpi", "True or False")
    ranks = Ranks(alone=not over_mpi)
    workers = count_workers(workers, ranks.size)
    if ranks.size == 1:
        return work(Crew(workers))
    with Stop() as stop, ranks.all_or_none():
        crew = Crew(workers, ranks, stop)
        return crew.lead(lambda: work(crew))
