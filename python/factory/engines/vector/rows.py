"""What differs from row to row beside the parameters, as the kernel's arrays."""

from collections.abc import Callable, Sequence

import numpy as np

from factory.engines.interface import Experiment, OwnEvents, RowStart, RowStarter, Trials
from factory.engines.program import NOWHERE, OwnEventsAre, Program, Wiring


class RowStarts:
    """What only NEURON can work out, which is asked for no more often than it changes."""

    def __init__(self, program: Program, neuron: Callable[[], RowStarter]) -> None:
        self._program, self._neuron = program, neuron
        self._names = list({item.name for item in program.row_inputs})
        self._of_all_rows: tuple[float, RowStart | str] | None = None  # up to so many ms

    def fetch(self, trials: Trials, duration_ms: float) -> list[RowStart | str]:
        """Return a start for each row, one for all rows, or none. A text says why one failed."""
        wiring, rows, seeds = self._program.wiring, trials.values.tolist(), trials.seeds.tolist()
        if _is_started_by_row(self._program):
            events_ms = duration_ms if wiring else None
            found = self._neuron().start_rows(rows, seeds, self._names, events_ms)
        elif not wiring or wiring.own_events == OwnEventsAre.ABSENT:
            found = []
        elif wiring.own_events == OwnEventsAre.OF_THE_SEED:
            found = self._neuron().play_netstims(seeds, duration_ms)
        else:
            if not self._of_all_rows or self._of_all_rows[0] < duration_ms:
                (start,) = self._neuron().start_rows([[]], [0], [], duration_ms)
                self._of_all_rows = duration_ms, start
            found = [self._of_all_rows[1]]
        return list(map(self._checked, found))

    def _checked(self, start: RowStart | str) -> RowStart | str:
        if isinstance(start, str):
            return start
        program, remedy = self._program, 'use `engine="neuron"`'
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
    """Return the inputs and first voltages: for each row if init() gave them, else for all."""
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


def event_arrays(
    program: Program,
    experiment: Experiment,
    trials: Trials,
    starts: Sequence[RowStart | str],
    duration_ms: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the triggers, the weights, the arrivals, and where each row's arrivals start."""
    if not (wiring := program.wiring):
        return None
    own = [None if isinstance(start, str) else start.events for start in starts] or [None]
    is_applied = _is_started_by_row(program)  # whether NEURON's weights have the parameters
    weights = np.array(
        [_by_connection(wiring, events) for events in own[: None if is_applied else 1]]
    )
    if wiring.varied and not is_applied:
        weights = np.tile(weights, (len(trials.values), 1, 1))
        for column, rule, connections in wiring.varied:
            scaled = rule.applied(weights[:, connections, 0], trials.values[:, [column]])
            weights[:, connections, 0] = scaled

    settling_ms = experiment.settling_steps * experiment.dt_ms
    zero_ms = (program.clock_ms or 0) + settling_ms
    has_fresh_trains = any(keys.trains == "each-row" for keys, _ in wiring.groups)
    lists = []
    for row in range(len(trials.values) if has_fresh_trains else len(own)):
        parts = _own_arrivals(wiring, own[row % len(own)])
        for keys, connections in wiring.groups:
            synapse, time_ms = keys.spikes(int(trials.seeds[row]), duration_ms - settling_ms)
            parts.append(np.column_stack([zero_ms + time_ms, connections[synapse], 0 * synapse]))
        arrivals = np.concatenate([np.zeros((0, 3)), *parts])
        arrivals = arrivals[arrivals[:, 1] != NOWHERE]
        lists.append(arrivals[np.argsort(arrivals[:, 0], kind="stable")])
    first_arrival = np.cumsum([0, *map(len, lists)])
    return wiring.triggers, weights, np.concatenate(lists), first_arrival


def _is_started_by_row(program: Program) -> bool:
    wiring = program.wiring
    return bool(program.row_inputs or (wiring and wiring.own_events == OwnEventsAre.OF_THE_ROW))


def _by_connection(wiring: Wiring, events: OwnEvents | None) -> np.ndarray:
    of_netcons = events.weights if events else wiring.netcon_weights
    weights, used = np.zeros((len(wiring.ends), wiring.width)), wiring.of_netcon != NOWHERE
    width = min(wiring.width, of_netcons.shape[1])
    weights[wiring.of_netcon[used], :width] = of_netcons[used, :width]
    return weights


def _own_arrivals(wiring: Wiring, events: OwnEvents | None) -> list[np.ndarray]:
    """Return the model's own events, with connections in place of NEURON's objects."""
    if not events:
        return []
    arrivals, to_self = events.arrivals.copy(), events.to_self.copy()
    arrivals[:, 1] = wiring.of_netcon[arrivals[:, 1].astype(int)]
    to_self[:, 1] = [[*wiring.of_process[int(place)], NOWHERE][0] for place in to_self[:, 1]]
    return [to_self, arrivals]
