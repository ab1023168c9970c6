"""What differs from row to row beside the parameters, as the kernel's arrays."""

from collections.abc import Callable, Sequence

import numpy as np

from factory.engines.experiment import Experiment, OwnEvents, RowStart, Trials
from factory.engines.vector.program import NOWHERE, Program, Wiring

# Each row's values and seed, the variables that are wanted, and for how many ms its events are.
AskNeuron = Callable[[list[list[float]], list[int], list[str], float | None], list[RowStart | str]]
WiringArrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class RowStarts:
    """Asks NEURON for what only it can work out, and no more often than that changes."""

    def __init__(self, program: Program, ask: AskNeuron) -> None:
        self._program, self._ask = program, ask
        self._names = list({item.name for item in program.row_inputs})
        self._of_all_rows: tuple[float, RowStart | str] | None = None  # up to so many ms

    def fetch(self, trials: Trials, duration_ms: float) -> list[RowStart | str]:
        """One for each row, or one for all of them, or none. A text says why a row has failed."""
        wiring, rows, seeds = self._program.wiring, trials.values.tolist(), trials.seeds.tolist()
        events_ms = duration_ms if wiring and (wiring.has_own_events or self._names) else None
        if self._names or (wiring and wiring.differs_by_row):
            return list(map(self._checked, self._ask(rows, seeds, self._names, events_ms)))
        if not events_ms:
            return []
        if not self._of_all_rows or self._of_all_rows[0] < events_ms:
            self._of_all_rows = events_ms, self._checked(self._ask([[]], [0], [], events_ms)[0])
        return [self._of_all_rows[1]]

    def _checked(self, start: RowStart | str) -> RowStart | str:
        if isinstance(start, str):
            return start
        program, remedy = self._program, "use --engine neuron"
        if program.clock_ms not in (None, start.clock_ms):
            return f"init() left the clock at {start.clock_ms:g} ms for this row alone: {remedy}"
        if program.wiring and start.events:
            if len(start.events.weights) != len(program.wiring.of_netcon):
                return f"init() made other NetCons for this row: {remedy}"
            processes = start.events.to_self[:, 1].astype(int)
            if any(len(program.wiring.of_process[process]) > 1 for process in processes):
                return (
                    f"init() ended within the response of a synapse with several inputs: {remedy}"
                )
        return start


def member_inputs(
    program: Program, starts: Sequence[RowStart | str]
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and the first voltages: for each row if init() gave them, else for all."""
    if not program.row_inputs:
        return program.inputs, np.zeros(0)
    inputs = np.tile(program.inputs, (len(starts), 1, 1))
    start_mv = np.full((len(starts), len(program.parent)), np.nan)  # a failed row stays so
    for row, start in enumerate(starts):
        if isinstance(start, RowStart):
            for item in program.row_inputs:
                target = start_mv[row] if item.slot is None else inputs[row, :, item.slot]
                target[item.members] = start.values[item.name][item.places]
    return inputs, start_mv


def axial_us(program: Program, values: np.ndarray, starts: Sequence[RowStart | str]) -> np.ndarray:
    cables = program.cables
    if program.changes_shape:
        own = [cables.piece_mohm if isinstance(s, str) else s.resistances_mohm for s in starts]
        return cables.conductance_us(np.array(own), len(program.parent))
    return cables.conductance_us(cables.pieces_mohm(values), len(program.parent))


def wiring_arrays(
    program: Program,
    experiment: Experiment,
    trials: Trials,
    starts: Sequence[RowStart | str],
    duration_ms: float,
) -> WiringArrays | None:
    if not (wiring := program.wiring):
        return None
    own = [None if isinstance(start, str) else start.events for start in starts] or [None]
    by_row = bool(program.row_inputs or wiring.differs_by_row)
    weights = np.array([_by_connection(wiring, events) for events in own])
    if wiring.varied and not by_row:  # else NEURON has applied them
        weights = np.tile(weights, (len(trials.values), 1, 1))
        for column, rule, connections in wiring.varied:
            scaled = rule.applied(weights[:, connections, 0], trials.values[:, [column]])
            weights[:, connections, 0] = scaled

    settling_ms = experiment.settling_steps * experiment.dt_ms
    zero_ms = (program.clock_ms or 0) + settling_ms
    has_fresh_trains = any(keys.trains == "each-row" for keys, _ in wiring.groups)
    lists = []
    for row in range(len(trials.values) if by_row or has_fresh_trains else 1):
        parts = _own_arrivals(wiring, own[row if by_row else 0])
        for keys, connections in wiring.groups:
            synapse, time_ms = keys.spikes(int(trials.seeds[row]), duration_ms - settling_ms)
            parts.append(np.column_stack([zero_ms + time_ms, connections[synapse], 0 * synapse]))
        arrivals = np.concatenate([np.zeros((0, 3)), *parts])
        arrivals = arrivals[arrivals[:, 1] != NOWHERE]
        lists.append(arrivals[np.argsort(arrivals[:, 0], kind="stable")])
    first_arrival = np.cumsum([0, *map(len, lists)])
    return wiring.ends, wiring.triggers, weights, np.concatenate(lists), first_arrival


def _by_connection(wiring: Wiring, events: OwnEvents | None) -> np.ndarray:
    of_netcons = events.weights if events else wiring.netcon_weights
    weights, used = np.zeros((len(wiring.ends), wiring.width)), wiring.of_netcon != NOWHERE
    width = min(wiring.width, of_netcons.shape[1])
    weights[wiring.of_netcon[used], :width] = of_netcons[used, :width]
    return weights


def _own_arrivals(wiring: Wiring, events: OwnEvents | None) -> list[np.ndarray]:
    """With connections in place of NEURON's objects."""
    if not events:
        return []
    arrivals, to_self = events.arrivals.copy(), events.to_self.copy()
    arrivals[:, 1] = wiring.of_netcon[arrivals[:, 1].astype(int)]
    to_self[:, 1] = [[*wiring.of_process[int(place)], NOWHERE][0] for place in to_self[:, 1]]
    return [to_self, arrivals]
