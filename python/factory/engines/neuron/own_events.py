"""The spikes that a model's own sources will send, found without simulating its cell.

NEURON delivers every overdue event at its exact time. So one step, with the clock put on to the end
of the run, plays every NetStim, VecStim and chain of them, with the numbers that a run would draw.
"""

import numpy as np
from neuron import h

from factory.engines.interface import OwnEvents
from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.electrodes import point_processes

_BEFORE_THE_FIRST_EVENTS = 1  # a kind of FInitializeHandler
_NETCON_EVENTS, _SELF_EVENTS = 2, 3  # kinds in NEURON's queue


class Listener:
    """A recorder of events, made in a fork when a fast engine would take the cell over."""

    def __init__(self, cell: Cell) -> None:
        connections = list(h.List("NetCon"))
        self._weights = read_weights()
        self._queued = _in_the_queue(connections, _NETCON_EVENTS)
        self._to_self = _in_the_queue(point_processes(cell), _SELF_EVENTS)
        self._spike_ms, self._spike_source = h.Vector(), h.Vector()
        by_source: dict[object, list[tuple[float, int, int]]] = {}
        for number, connection in enumerate(connections):
            if (source := connection.pre()) is not None:
                if source not in by_source:
                    connection.record(self._spike_ms, self._spike_source, len(by_source))
                by_source.setdefault(source, []).append((connection.delay, number, 0))
        # The spikes are wanted, and not what the synapses make of them.
        for connection in connections:
            if connection.pre() is not None and connection.syn() not in by_source:
                connection.active(0)
        # (sources, the most NetCons from one, 3): what a spike's time becomes, as an arrival.
        self._fan_out = np.full(
            (len(by_source), max(map(len, by_source.values()), default=0), 3), np.nan
        )
        for own, listed in zip(self._fan_out, by_source.values(), strict=True):
            own[: len(listed)] = listed

    def play(self, duration_ms: float) -> OwnEvents:
        """Return the events. The cell must be initialised again before any other use."""
        if len(self._fan_out):
            h.t += duration_ms
            h.fadvance()
        # In the order of sending, which decides among events that arrive together.
        sent = self._fan_out[np.array(self._spike_source, int)]
        sent[:, :, 0] += np.array(self._spike_ms)[:, None]
        arrivals = np.concatenate([self._queued, sent[~np.isnan(sent[:, :, 0])]])
        return OwnEvents(self._weights, arrivals, self._to_self)


def initialise_and_listen(cell: Cell) -> Listener:
    """Listen from within a plain finitialize, whose last act delivers the events of time 0."""
    found: list[Listener] = []
    _handler = h.FInitializeHandler(_BEFORE_THE_FIRST_EVENTS, lambda: found.append(Listener(cell)))
    h.finitialize(h.v_init)
    return found[0]


def read_weights() -> np.ndarray:
    """Return (NetCons, the most numbers that any of them keeps)."""
    listed = [[each.weight[i] for i in range(int(each.wcnt()))] for each in h.List("NetCon")]
    weights = np.zeros((len(listed), max(map(len, listed), default=1)))
    for row, own in zip(weights, listed, strict=True):
        row[: len(own)] = own
    return weights


def _in_the_queue(known: list, kind: int) -> np.ndarray:
    """Return (events, 3): the time, its NetCon's or receiver's place in `known`, and the flag."""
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
