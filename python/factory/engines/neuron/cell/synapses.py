"""A recipe's synapses in the built cell: NEURON's Exp2Syn, each with a NetCon of its own."""

from itertools import cycle, islice

import numpy as np
from neuron import h

from factory.cells.synapses import PLACES_STREAM, Synapses
from factory.engines.neuron.cell.cell import Cell, Segment, segments_of
from factory.support.randomness import stream


class SynapseGroup:
    def __init__(self, cell: Cell, keys: Synapses) -> None:
        self.keys = keys
        self.processes = [h.Exp2Syn(segment) for segment in _places(cell, keys)]
        self.connections = [h.NetCon(None, process) for process in self.processes]
        for process, connection in zip(self.processes, self.connections, strict=True):
            process.tau1, process.tau2, process.e = keys.tau_rise, keys.tau_decay, keys.reversal
            connection.weight[0] = keys.weight

    def queue_spikes(self, row_seed: int, zero_ms: float, until_ms: float) -> None:
        """Call this after finitialize, which empties the queue. `zero_ms` is NEURON's time 0."""
        for synapse, time_ms in zip(*self.keys.spikes(row_seed, until_ms), strict=True):
            self.connections[synapse].event(zero_ms + time_ms)


def _places(cell: Cell, keys: Synapses) -> list[Segment]:
    if keys.sites:
        return list(islice(cycle([cell.site(text) for text in keys.sites]), keys.size))
    assert keys.region
    segments = segments_of(cell.region(keys.region))
    area_um2 = np.cumsum([segment.area() for segment in segments])
    shares = stream(keys.seed, PLACES_STREAM).random_sample(keys.size)
    return [segments[place] for place in np.searchsorted(area_um2, shares * area_um2[-1])]
