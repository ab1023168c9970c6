"""The engine that runs a translated cell on this CPU, with one parameter set in each SIMD lane."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from factory import _core
from factory.engines.interface import CellEngine, PreparedCell, RowStart, RowStarter, Traces, Trials
from factory.engines.program import Program
from factory.engines.vector.compiling import compile_kernel
from factory.engines.vector.lumping import Cable, lumped
from factory.engines.vector.rows import RowStarts, axial_us, event_arrays, member_inputs


class VectorEngine(CellEngine):
    name = "vector"
    can_nudge = runs_programs = True

    def __init__(self, cell: PreparedCell, neuron: Callable[[], RowStarter]) -> None:
        assert cell.program
        self._program, self._experiment = cell.program, cell.experiment
        self._starts = RowStarts(cell.program, neuron)
        self._kernel = _core.CableKernel(str(compile_kernel(cell.program.source)))
        self.lanes = self._kernel.lanes

    @staticmethod
    def compile(program: Program) -> None:
        compile_kernel(program.source)

    @classmethod
    def open(cls, cell: PreparedCell, neuron: Callable[[], RowStarter]) -> Self:
        return cls(cell, neuron)

    def run(self, trials: Trials) -> Traces:
        program, experiment = self._program, self._experiment
        injections, pipette = trials.injections, trials.pipette
        steps = experiment.settling_steps + max(len(item.command) for item in injections)
        duration_ms = (steps + 1) * experiment.dt_ms  # the last step takes events of half a step on
        starts = self._starts.fetch(trials, duration_ms)
        events = event_arrays(program, experiment, trials, starts, duration_ms)
        cable = _cable(program, trials, starts)
        traces = [
            np.empty((len(trials.rows_of(number)), experiment.channels, item.samples), np.float32)
            for number, item in enumerate(injections)
        ]
        targets_mv = [() if item.target_mv is None else item.target_mv for item in injections]
        arrays = [
            (item.command, target_mv, item.holding, item.steps_per_sample)
            for item, target_mv in zip(injections, targets_mv, strict=True)
        ]
        pipettes: ArrayLike = ()
        if pipette:
            pipettes = np.column_stack([pipette.bridge_mohm, pipette.following(experiment.dt_ms)])
        series_mohm = pipette.series_mohm if pipette else None
        nodes = [cable.electrodes[item.electrode] for item in injections]
        for node in dict.fromkeys(nodes):
            numbers = [number for number, own in enumerate(nodes) if own == node]
            self._kernel.run(
                parent=cable.parent,
                node=cable.node,
                kind=cable.kind,
                inputs=cable.inputs,
                start_mv=cable.start_mv,
                parameters=trials.values,
                axial_us=cable.axial_us,
                injections=arrays,
                trials=_fill_lanes(trials, numbers, self.lanes),
                traces=traces,
                electrode=node,
                probes=cable.probes,
                dt_ms=experiment.dt_ms,
                v_init_mv=program.v_init_mv,
                settling_steps=experiment.settling_steps,
                series_mohm=() if series_mohm is None else series_mohm,
                pipette=pipettes,
                nudge_tau_ms=trials.nudge_tau_ms,
                capacitance_nf=program.capacitance_nf,
                weights=program.weights[:, : len(cable.parent)],  # a lumped cell has no contacts
                seeds=trials.seeds.astype(np.uint64),
                clock_ms=program.clock_ms or 0.0,
                wiring=(cable.ends, *events) if events else None,
            )
        of_rows = starts * len(trials.values) if len(starts) == 1 else starts
        return Traces(traces, {row: why for row, why in enumerate(of_rows) if isinstance(why, str)})

    def close(self) -> None:
        del self._kernel


def _cable(program: Program, trials: Trials, starts: Sequence[RowStart | str]) -> Cable:
    inputs, start_mv = member_inputs(program, starts)
    whole = Cable(
        program.parent, program.node, program.kind, inputs, start_mv,
        axial_us(program, trials.values, starts), program.electrodes, program.probes,
        program.wiring.ends if program.wiring else np.zeros((0, 3), np.int32),
    )  # fmt: skip
    return lumped(whole, program.membranes, program.lumping) if program.lumping else whole


def _fill_lanes(trials: Trials, numbers: list[int], lanes: int) -> np.ndarray:
    """Return a row, an injection and a row of its traces for each lane in turn.

    A full set of rows takes one injection after another, so that those with the same holding
    command share the settling. The rows left over fill the lanes with injections of like length.
    """
    injections = trials.injections
    by_length = np.array(sorted(numbers, key=lambda n: -len(injections[n].command)))
    if trials.paired:
        return np.column_stack([by_length, by_length, np.zeros_like(by_length)])
    by_holding = np.array(sorted(numbers, key=lambda n: injections[n].holding))
    rows = np.arange(len(trials.values))
    full, left_over = np.split(rows, [len(rows) // lanes * lanes])
    in_full_sets = np.broadcast_arrays(full.reshape(-1, 1, lanes), by_holding[:, None])
    in_the_rest = np.broadcast_arrays(left_over, by_length[:, None])
    row, injection = (
        np.append(first, second) for first, second in zip(in_full_sets, in_the_rest, strict=True)
    )
    return np.column_stack([row, injection, row])
