"""The processes that a launcher started for one job: MPI ranks, or just this one."""

import ctypes
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from factory.parallel.launch import launched_tasks, prefer_short_pmi_lines
from factory.parallel.stopping import Interrupted
from factory.support.errors import FactoryError, ReportedElsewhere, describe_os_error
from factory.support.progress import log

Value = TypeVar("Value")


class Ranks:
    def __init__(self, alone: bool = False) -> None:
        """Join the launcher's other processes, unless this one is to work `alone`."""
        self.size = 1 if alone else launched_tasks()
        self.rank = 0
        self.comm: Any = None
        self._all_know = False  # whether every rank has the error that is being raised
        if self.size == 1:
            return
        prefer_short_pmi_lines()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            raise FactoryError(
                f"Started as one of {self.size} tasks, but mpi4py or its MPI library is missing. "
                "Install the extra `mpi`, or `mpich` on a machine without MPI."
            ) from None
        self.comm, self.rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
        if self.comm.size != self.size:
            raise FactoryError(
                f"The launcher started {self.size} tasks, but MPI sees {self.comm.size}, so each "
                f"would run the whole job. {launcher_advice(MPI.get_vendor()[0])}"
            )

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def from_leader(self, work: Callable[[], Value]) -> Value:
        """Do the work on rank 0, and give every rank its result or its error."""
        if not self.comm:
            return work()
        outcome: Any = None
        if self.leads:
            try:
                outcome = work()
            except BaseException as error:
                stopped = isinstance(error, Interrupted)
                self._broadcast(error if stopped else ReportedElsewhere(str(error)))
                self._all_know = True
                raise
        outcome = self._broadcast(outcome)
        if isinstance(outcome, ReportedElsewhere | Interrupted):
            self._all_know = True
            raise outcome
        return outcome

    def gather(self, value: Value) -> list[Value]:
        """Return every rank's value on rank 0, and nothing on the others."""
        if not self.comm:
            return [value]
        self.wait_for_all()
        return self.comm.gather(value) or []

    def ranks_on_node(self) -> int:
        if not self.comm:
            return 1
        from mpi4py import MPI

        return self.comm.allgather(name := MPI.Get_processor_name()).count(name)

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """End all ranks after an error on one, since they would otherwise wait for ever."""
        try:
            yield
        except BaseException as error:
            if self.comm and not self._all_know:
                log.error(f"Error on rank {self.rank}: {_describe(error)}")
                time.sleep(0.2)  # for the launcher to pass that line on
                self.comm.Abort(1)
            raise

    def wait_for_all(self) -> None:
        # MPI waits by spinning, which would take the core from whoever is still working.
        request = self.comm.Ibarrier()
        while not request.Test():
            time.sleep(0.01)

    def _broadcast(self, value: Any) -> Any:
        self.wait_for_all()
        return self.comm.bcast(value)


def _describe(error: BaseException) -> str:
    if isinstance(error, FactoryError):
        return str(error)
    if isinstance(error, OSError):
        return describe_os_error(error)
    if isinstance(error, KeyboardInterrupt):
        return "it was interrupted."
    return "".join(traceback.format_exception(error))


def loaded_mpi_library() -> str:
    """Return the path of the MPI library that mpi4py has loaded, or "" if it has loaded none."""
    if not (module := sys.modules.get("mpi4py.MPI")):
        return ""
    function = ctypes.CDLL(module.__file__).MPI_Init
    found = (ctypes.c_char_p * 4)()  # a Dl_info, whose first member is the file's name
    ctypes.CDLL(None).dladdr(function, found)
    return os.path.realpath(os.fsdecode(found[0] or b""))


def launcher_advice(vendor: str) -> str:
    plugin = "pmix" if vendor == "Open MPI" else "pmi2"
    return f"mpi4py uses {vendor}: start it with that library's mpiexec, or `srun --mpi={plugin}`."
