"""Teams of MPI ranks on one node. The first rank writes; the others lend it their workers."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from factory.generate.pool.task import Result, Task
from factory.generate.pool.workers import TICK_S, Event, WorkerId, WorkerPool
from factory.models.interface import Model
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Stop

# One rank writes for its team. More would outrun it on the fastest models.
MOST_TEAM_RANKS = 32
# MPI has no descriptor to wait on, so its messages are looked for this often.
POLL_S = 0.002


@contextmanager
def split_into_teams(ranks: Ranks) -> Iterator[tuple[Any, Any]]:
    """Yield two communicators: this rank's team on one node, and every team's first rank.

    The second is None on the other ranks.
    """
    from mpi4py import MPI

    ranks.wait_for_all()
    node = ranks.comm.Split_type(MPI.COMM_TYPE_SHARED)
    teams_on_node = math.ceil(node.size / MOST_TEAM_RANKS)
    team = node.Split(node.rank * teams_on_node // node.size)
    writers = ranks.comm.Split(team.rank > 0)
    yield team, None if team.rank else writers
    for comm in (writers, team, node):
        comm.Free()


class Mailbox:
    """Messages between the ranks of a communicator. Neither sending nor looking ever waits."""

    def __init__(self, comm: Any) -> None:
        self._comm, self._unread = comm, list[Any]()

    def send(self, rank: int, *message: object) -> None:
        self._unread.append(self._comm.issend((self._comm.rank, *message), rank))

    def received(self) -> Iterator[Any]:
        """Yield each message that has come: its sender, then what was sent."""
        # The first look may only move a message into MPI's queue.
        while message := self._comm.improbe() or self._comm.improbe():
            yield message.recv()
        self._unread = [request for request in self._unread if not request.Test()]

    @property
    def all_read(self) -> bool:
        return not self._unread


class TeamPool(WorkerPool):
    """The workers of a team's first rank, and those of the ranks that `relay` for it."""

    def __init__(self, model: Model, count: int, comm: Any, stop: Stop) -> None:
        size = comm.allreduce(count)
        super().__init__(model, count)
        self.size, self._mailbox, self._stop = size, Mailbox(comm), stop
        self._relays = set(range(1, comm.size))

    def give(self, worker: WorkerId, task: Task) -> None:
        if worker.rank:
            self._mailbox.send(worker.rank, "task", (worker, task))
        else:
            super().give(worker, task)

    def events(self, timeout_s: float = TICK_S) -> list[Event]:
        found = self._from_relays()
        return found + super().events(0 if found else POLL_S)

    def dismiss(self) -> None:
        for rank in self._relays:
            self._mailbox.send(rank, "leave", None)
        while self._relays or not self._mailbox.all_read:
            self._from_relays()
            time.sleep(POLL_S)

    def _from_relays(self) -> list[Event]:
        found = []
        for rank, kind, content in self._mailbox.received():
            if kind == "event":
                found.append(content)
            elif kind == "stop":
                self._stop.requested = True
            else:
                self._relays.remove(rank)
        return found


def relay(model: Model, count: int, comm: Any, job_rank: int, stop: Stop) -> None:
    """Lend this rank's workers to the team's first rank, until it sends us away."""
    comm.allreduce(count)
    mailbox = Mailbox(comm)
    with closing(WorkerPool(model, count, comm.rank)) as pool:
        staying, stop_told, heard = True, False, time.monotonic()
        while staying:
            for _, kind, content in mailbox.received():
                if kind == "task":
                    pool.give(*content)
                staying = kind != "leave"
            if stop.requested and not stop_told:
                stop_told = True
                mailbox.send(0, "stop", None)
            # An answer is due just after a result. The longer it is in coming, the less we look.
            pause_s = min(max(time.monotonic() - heard, POLL_S) / 8, TICK_S)
            for worker, event in pool.events(
                TICK_S if pool.all_busy and mailbox.all_read else pause_s
            ):
                event = replace(event, rank=job_rank) if isinstance(event, Result) else event
                mailbox.send(0, "event", (worker, event))
                heard = time.monotonic()
    mailbox.send(0, "gone", None)
    while list(mailbox.received()) or not mailbox.all_read:
        time.sleep(POLL_S)
