"""The processes that a launcher started for one job: MPI ranks, or just this one."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from factory.support.errors import FactoryError, ReportedElsewhere
from factory.support.launch import launched_tasks
from factory.support.progress import log

Value = TypeVar("Value")


class World:
    def __init__(self) -> None:
        self.size = launched_tasks()
        self.rank = 0
        self._comm: Any = None
        if self.size == 1:
            return
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            raise FactoryError(
                f"Started as one of {self.size} tasks, but mpi4py or its MPI library is missing. "
                "Install the extra `mpi`, or `mpich` on a machine without MPI."
            ) from None
        self._comm, self.rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
        if self._comm.size != self.size:
            raise FactoryError(
                f"The launcher started {self.size} tasks, but MPI sees {self._comm.size}, so each "
                "would run the whole job. Use the launcher that belongs to mpi4py's MPI library."
            )

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def from_leader(self, work: Callable[[], Value]) -> Value:
        """Do the work on rank 0, and give every rank its result or its error."""
        if not self._comm:
            return work()
        outcome: Any = None
        if self.leads:
            try:
                outcome = work()
            except BaseException as error:
                self._broadcast(ReportedElsewhere(str(error)))
                raise
        outcome = self._broadcast(outcome)
        if isinstance(outcome, ReportedElsewhere):
            raise outcome
        return outcome

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value on rank 0, and nothing on the others."""
        if not self._comm:
            return [value]
        self._wait_for_all()
        return self._comm.gather(value) or []

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """An error on one rank ends all of them, where they would otherwise wait for ever."""
        try:
            yield
        except BaseException as error:
            if self._comm:
                known = isinstance(error, FactoryError | OSError | KeyboardInterrupt)
                detail = (str(error) or "interrupted") if known else traceback.format_exc()
                log.error(f"Error on rank {self.rank}: {detail}")
                self._comm.Abort(1)
            raise

    def _broadcast(self, value: Any) -> Any:
        self._wait_for_all()
        return self._comm.bcast(value)

    def _wait_for_all(self) -> None:
        # MPI waits by spinning, which would take the core from whoever is still working.
        request = self._comm.Ibarrier()
        while not request.Test():
            time.sleep(0.01)
