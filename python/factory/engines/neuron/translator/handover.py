"""What the NEURON process does for the vector engine: translate its cell, and start its rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from neuron import h

from factory.engines.interface import RowStart, Unsupported
from factory.engines.neuron.cell.start import seed_generators
from factory.engines.neuron.cell.targets import apply_row
from factory.engines.neuron.fork import attempt
from factory.engines.neuron.own_events import Listener, initialise_and_listen
from factory.engines.neuron.own_start import OwnStart
from factory.engines.neuron.translator.translate import WiredCell, translate
from factory.engines.program import Program

_LONGEST_TRANSLATION_S = 1800


@dataclass(frozen=True)
class Handover:
    rig: WiredCell
    start: OwnStart | None

    def translate(self) -> Program:
        """Translate in a fork, since that runs init() and the model's random functions."""
        result = attempt(self._translated, _LONGEST_TRANSLATION_S)
        if isinstance(result, Program):
            return result
        raise result if isinstance(result, Unsupported) else Unsupported(f"a failure ({result})")

    def start_row(
        self, values: Sequence[float], seed: int, names: Sequence[str], events_ms: float | None
    ) -> RowStart | str:
        """Start a row in a fork, as `RowStarter` says. No values give the published cell."""
        cell, targets = self.rig.cell, self.rig.targets
        seed_generators(cell, seed)
        if not self.start:
            assert events_ms
            apply_row(targets, values)
            listener = initialise_and_listen(cell)
            return RowStart({}, None, 0.0, listener.play(events_ms))
        self.start.start(values)
        if isinstance(found := self.start.started_values(names), str):
            return found
        resistances_mohm, clock_ms = None, h.t
        if any(target.scope == "shape" for target in targets):
            resistances_mohm = np.array([far.ri() for _, _, far in cell.links()])
        events = Listener(cell).play(events_ms) if events_ms else None
        return RowStart(found, resistances_mohm, clock_ms, events)

    def play_netstims(self, seeds: Sequence[int], events_ms: float) -> list[RowStart]:
        """Play all seeds in one fork, which saves most of the cost on a small cell."""
        found, listener = [], initialise_and_listen(self.rig.cell)
        for seed in seeds:
            seed_generators(self.rig.cell, seed)
            h.finitialize(h.v_init)
            found.append(RowStart({}, None, 0.0, listener.play(events_ms)))
        return found

    def _translated(self) -> Program | Unsupported:
        if self.start:
            self.start.start()
        try:
            return translate(self.rig, self.start)
        except Unsupported as obstacle:
            return obstacle
