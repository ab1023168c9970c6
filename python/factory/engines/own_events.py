"""The spikes that a model's own sources will send, found without simulating its cell.

NEURON delivers events at their exact times, however long the step. So one step over the whole run
plays every NetStim, VecStim and chain of them, with the random numbers that a real run would draw.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from neuron import h

from factory.cells.live.cell import Cell
from factory.cells.live.electrodes import point_processes
from factory.engines.experiment import OwnEvents

_BEFORE_THE_FIRST_EVENTS = 1  # a kind of FInitializeHandler
_NETCON_EVENTS, _SELF_EVENTS = 2, 3  # kinds in NEURON's queue


class Listener:
    """In a fork, from the moment at which the vector engine takes the cell over."""

    def __init__(self, cell: Cell) -> None:
        connections = list(h.List("NetCon"))
        self._weights = read_weights()
        self._queued = _in_the_queue(connections, _NETCON_EVENTS)
        self._to_self = _in_the_queue(point_processes(cell), _SELF_EVENTS)
        self._spike_ms, self._spike_source = h.Vector(), h.Vector()
        by_source: dict[object, list[tuple[int, float]]] = {}
        for number, connection in enumerate(connections):
            if (source := connection.pre()) is not None:
                if source not in by_source:
                    connection.record(self._spike_ms, self._spike_source, len(by_source))
                by_source.setdefault(source, []).append((number, connection.delay))
        self._fan_out = list(by_source.values())

    def play(self, duration_ms: float) -> OwnEvents:
        """This leaves the cell in no state to be used."""
        if self._fan_out:
            h.CVode().event(h.t + duration_ms, _stop_before_the_solve)
            h.dt = 4 * duration_ms
            with suppress(RuntimeError):
                h.fadvance()
        # In the order of sending, which decides among events that arrive together.
        spikes = zip(self._spike_ms.to_python(), self._spike_source.to_python(), strict=True)
        sent = [
            (spike_ms + delay_ms, number, 0)
            for spike_ms, source in spikes
            for number, delay_ms in self._fan_out[int(source)]
        ]
        arrivals = np.concatenate([self._queued, np.reshape(sent, (-1, 3))])
        return OwnEvents(self._weights, arrivals, self._to_self)


def listen_during(cell: Cell, initialise: Callable[[], object]) -> Listener:
    """For a plain finitialize, whose last act is to deliver the events of time 0."""
    found: list[Listener] = []
    _handler = h.FInitializeHandler(_BEFORE_THE_FIRST_EVENTS, lambda: found.append(Listener(cell)))
    initialise()
    return found[0]


def read_weights() -> np.ndarray:
    """(NetCons, the most numbers that any of them keeps)."""
    listed = [[each.weight[i] for i in range(int(each.wcnt()))] for each in h.List("NetCon")]
    weights = np.zeros((len(listed), max(map(len, listed), default=1)))
    for row, own in zip(weights, listed, strict=True):
        row[: len(own)] = own
    return weights


def _in_the_queue(known: list, kind: int) -> np.ndarray:
    """(events, 3): the time, the place among `known` of its NetCon or receiver, and the flag."""
    times_ms, flags, objects = h.Vector(), h.Vector(), h.List()
    if kind == _SELF_EVENTS:
        h.CVode().event_queue_info(kind, times_ms, flags, objects)
    else:
        h.CVode().event_queue_info(kind, times_ms, objects)
        flags.resize(len(times_ms))
    places = {item: place for place, item in enumerate(known)}
    events = zip(times_ms, objects, flags, strict=True)
    found = [(time_ms, places[item], flag) for time_ms, item, flag in events if item in places]
    return np.array(found).reshape(-1, 3)


def _stop_before_the_solve() -> None:
    raise RuntimeError("no mechanism is made for so long a step")
