"""Worker processes: those of this rank, and through MPI those of its whole team."""

import time
from dataclasses import replace
from multiprocessing.connection import wait
from typing import Any

from factory.generate.worker import Result, Task, Worker
from factory.generate.world import Mail
from factory.models.interface import Model
from factory.support.child import Child, ChildDied
from factory.support.stopping import Stop

Seat = tuple[int, int]  # a rank of the team, and one of its workers
Event = tuple[Seat, Result | ChildDied | None]  # None: the worker has started

_TICK_S = 0.1
# MPI has no descriptor to wait on, so its messages are looked for this often.
POLL_S = 0.002


class Crew:
    """This rank's workers. One that dies is replaced."""

    def __init__(self, model: Model, count: int, rank: int = 0) -> None:
        self._model, self._rank, self.size = model, rank, count
        self._workers: dict[Seat, Child] = {}
        self._busy: set[Seat] = set()
        self._start([(rank, number) for number in range(count)])

    @property
    def all_busy(self) -> bool:
        return len(self._busy) == len(self._workers)

    def give(self, seat: Seat, task: Task) -> None:
        self._busy.add(seat)
        self._workers[seat].send("run", task)

    def events(self, timeout_s: float = _TICK_S) -> list[Event]:
        seats = {self._workers[seat].connection: seat for seat in self._busy}
        ready = wait(list(seats), timeout_s)
        return [self._collect(seat) for connection, seat in seats.items() if connection in ready]

    def close(self) -> None:
        while self._workers:
            self._workers.popitem()[1].close()

    def _collect(self, seat: Seat) -> Event:
        self._busy.remove(seat)
        try:
            return seat, self._workers[seat].receive()
        except ChildDied as death:
            self._workers[seat].close()
            self._start([seat])
            return seat, death

    def _start(self, seats: list[Seat]) -> None:
        # All at once: sending the model waits until a worker is up to read it.
        self._workers |= {seat: Child("A worker", Worker, self._model) for seat in seats}
        self._busy.update(seats)
        for seat in seats:
            self._workers[seat].send("greet")


class Team(Crew):
    """On a team's first rank: its own workers, and those of the ranks that `relay` for it."""

    def __init__(self, model: Model, count: int, comm: Any, stop: Stop) -> None:
        size = comm.allreduce(count)
        super().__init__(model, count)
        self.size, self._mail, self._stop = size, Mail(comm), stop
        self._relays = set(range(1, comm.size))

    def give(self, seat: Seat, task: Task) -> None:
        if seat[0]:
            self._mail.send(seat[0], "task", (seat, task))
        else:
            super().give(seat, task)

    def events(self, timeout_s: float = _TICK_S) -> list[Event]:
        found = self._from_relays()
        return found + super().events(0 if found else POLL_S)

    def dismiss(self) -> None:
        for rank in self._relays:
            self._mail.send(rank, "leave", None)
        while self._relays or not self._mail.all_read:
            self._from_relays()
            time.sleep(POLL_S)

    def _from_relays(self) -> list[Event]:
        found = []
        for rank, kind, content in self._mail.received():
            if kind == "event":
                found.append(content)
            elif kind == "stop":
                self._stop.requested = True
            else:
                self._relays.remove(rank)
        return found


def relay(model: Model, count: int, comm: Any, world_rank: int, stop: Stop) -> None:
    """Lend this rank's workers to the team's first rank, until it sends us away."""
    comm.allreduce(count)
    mail, crew = Mail(comm), Crew(model, count, comm.rank)
    staying, stop_told, heard = True, False, time.monotonic()
    try:
        while staying:
            for _, kind, content in mail.received():
                if kind == "task":
                    crew.give(*content)
                staying = kind != "leave"
            if stop.requested and not stop_told:
                stop_told = True
                mail.send(0, "stop", None)
            # An answer is due just after a result. The longer it is in coming, the less we look.
            pause_s = min(max(time.monotonic() - heard, POLL_S) / 8, _TICK_S)
            for seat, event in crew.events(_TICK_S if crew.all_busy and mail.all_read else pause_s):
                event = replace(event, rank=world_rank) if isinstance(event, Result) else event
                mail.send(0, "event", (seat, event))
                heard = time.monotonic()
    finally:
        crew.close()
    mail.send(0, "gone", None)
    while list(mail.received()) or not mail.all_read:
        time.sleep(POLL_S)
