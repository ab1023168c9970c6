"""One or several cells on any engine, behind the model interface."""

import copy
import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from factory.cells.sources import CellSource
from factory.cells.spec import HocCell
from factory.engines.interface import CellEngine, Injection, Pipette, PreparedCell, Traces, Trials
from factory.engines.pool import EnginePool
from factory.engines.program import Lumping
from factory.engines.registry import REFERENCE, find_engine
from factory.models.cell.design import cell_design, with_reductions
from factory.models.cell.electrode import ElectrodeRules
from factory.models.cell.preparation import code_text, describe_inputs, prepare_cells
from factory.models.cell.protocol import CellProtocol
from factory.models.cell.recipe import CellRecipe
from factory.models.cell.reduction import CannotReduce, Reducer, Reduction
from factory.models.interface import Batch, Model, Rows, Signal, Status
from factory.models.protocols import Nudge
from factory.parallel.executor import Executor
from factory.support.errors import FactoryError

_NUDGE_TIMES_MS = 0.05, 0.5, 3.0


class CellModel(Model):
    """Cells that take the rows in turn. A method without rows concerns the first cell."""

    def __init__(self, recipe: CellRecipe, engine: str, executor: Executor | None = None) -> None:
        self._recipe, self._electrode = recipe, ElectrodeRules(recipe)
        self._protocol, executor = CellProtocol(recipe), executor or Executor()
        self.sites, self.spike_threshold_mv = recipe.record.sites, recipe.accept.threshold
        self.dt_ms, self.limits = recipe.dt, self._protocol.limits
        self.approximation_mv: float | None = None
        self.cells: list[PreparedCell] = []
        self._pool = EnginePool(self.cells)
        try:
            self._kind, cells = prepare_cells(recipe, engine, executor, partial(self._pool.keep, 0))
            self.cells += cells
            self.design = cell_design(recipe, self._protocol, self._electrode, cells, self._kind)
            if recipe.cell.reduce:
                self._reduce_all(recipe.cell.reduce, executor)
            self.batch_rows = self._pool.rows_per_cell(self._kind) * len(cells)
        except BaseException:
            self.close()
            raise
        self.engine, self.needs_audit = self._kind.name, self._kind.needs_audit
        self.runs_in_process = self._kind.runs_in_process
        self.nudge_times_ms: tuple[float, ...] = _NUDGE_TIMES_MS if self._kind.can_nudge else ()
        self.constants = {"stimulus": self._protocol.stimulus_constant()}
        self.rules = {name: rule for cell in cells for name, rule in cell.rules.items()}

    def simulate(self, rows: Rows) -> Batch:
        return self._simulate(rows, self._kind)

    def simulate_reference(self, rows: Rows) -> Batch:
        return self._simulate(rows, find_engine(REFERENCE))

    def audit_cache_key(self) -> str:
        if not self.needs_audit or not self.source.format.defines_own_init:
            return ""
        program, code = self.cells[0].program, code_text(self.source)
        texts = [self.engine, code, program.source if program else ""]
        return json.dumps([self._recipe.content(), self.design.hashes, *texts])

    def draws_own_noise(self, index: int) -> bool:
        program = self.cells[index % len(self.cells)].program
        return bool(program and program.random_mechanisms)

    def simulate_nudged(self, rows: Rows, nudge: Nudge) -> Batch:
        # Nothing outside the cell can be pulled, and a voltage clamp already holds the cell.
        if nudge.signal != self._protocol.stored.name or self._recipe.voltage_clamp:
            return self.simulate(rows)
        return self._simulate(rows, self._kind, nudge)

    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        number, protocol = int(row.index[0]) % len(self.cells), self._protocol
        injections = protocol.injections(protocol.commands.shape[1])
        traces, failures = self._run_stimuli(row, number, self._kind, injections)
        if failures:
            raise FactoryError(f"The run failed ({failures[0]}). Try other parameters.")
        pairs = zip(protocol.whole_signals, protocol.split(traces), strict=True)
        return [(signal, values.reshape(-1, signal.samples)) for signal, values in pairs]

    def respond(
        self,
        rows: Rows,
        injections: Sequence[Injection],
        paired: bool = False,
        nudge_tau_ms: float = 1.0,
    ) -> Traces:
        """Run the first cell under other commands than the recipe's. A row may have diverged."""
        trials = self._trials(rows, 0, injections, paired, nudge_tau_ms)
        return self._pool.engine(self._kind, 0).run(trials)

    @property
    def source(self) -> CellSource:
        return self.cells[0].source

    @property
    def nodes(self) -> int:
        """The number of nodes of the whole cell, or 0 if the engine runs no translation of it."""
        program = self.cells[0].program
        return len(program.parent) if program else 0

    def pipette_of(self, values: np.ndarray) -> Pipette:
        """Return one row's pipette, which is a perfect one if the recipe has no electrode."""
        return self._pipette(values[None]) or Pipette(np.zeros(1), np.zeros(1))

    def spare_sites(self) -> list[str]:
        """Return the sites at which a further electrode might go."""
        return self._pool.neuron(0).spare_sites()

    def conditions(self, values: np.ndarray) -> dict[str, float]:
        """Return the "celsius" and "v_init_mv" with which a row starts in NEURON."""
        return self._pool.neuron(0).conditions(values[self._columns(0)].tolist())

    def as_hoc(self, values: np.ndarray) -> HocCell:
        """Return the cell with one row's values, written out as hoc."""
        return self._pool.neuron(0).as_hoc(values[self._columns(0)].tolist())

    def channel_charges(
        self, values: np.ndarray, injection: Injection
    ) -> dict[str, tuple[float, float] | None]:
        """Return the pC that each mechanism carries in and out, in one row's run in NEURON."""
        series_mohm, own = self.pipette_of(values).series_mohm, values[self._columns(0)].tolist()
        own_mohm = None if series_mohm is None else float(series_mohm[0])
        return self._pool.neuron(0).channel_charges(own, injection, own_mohm)

    def open_in_neuron(self) -> None:
        """Build the cell now, which a start from the cache leaves until it is needed."""
        self._pool.neuron(0)

    def reduction(
        self, tolerance_mv: float, injections: Sequence[Injection], number: int = 0
    ) -> Reduction:
        """Return the smallest likeness of a cell under these commands. Raises CannotReduce."""
        cell, neuron = self.cells[number], partial(self._pool.neuron, number)
        reducer = Reducer(cell, self._kind, neuron, injections, self.spike_threshold_mv)
        inputs = [*describe_inputs(self._recipe, cell.source), code_text(cell.source)]
        return reducer.reduce(tolerance_mv, inputs)

    def lumped(self, lumping: Lumping | None) -> "CellModel":
        """Return a copy whose one cell is lumped."""
        other, (cell,) = copy.copy(self), self.cells
        other.cells = [cell.with_program(lumping=lumping)]
        other._pool = EnginePool(other.cells)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens engines of its own."""
        return vars(self) | {"_pool": EnginePool(self.cells)}

    def close(self) -> None:
        self._pool.close()

    def _reduce_all(self, tolerance_mv: float, executor: Executor) -> None:
        injections = self._protocol.injections(self._protocol.samples_needed)
        work = partial(self._reduce_on_a_copy, tolerance_mv, injections)
        reductions = executor.map(work, range(len(self.cells)), "Reducing cells")
        self.design = with_reductions(self.design, reductions)
        for number, reduction in enumerate(reductions):
            if reduction.lumping:
                self.cells[number] = self.cells[number].with_program(lumping=reduction.lumping)
                self.approximation_mv = tolerance_mv

    def _reduce_on_a_copy(
        self, tolerance_mv: float, injections: Sequence[Injection], number: int
    ) -> Reduction:
        with closing(copy.copy(self)) as model:  # so that threads share no NEURON process
            try:
                return model.reduction(tolerance_mv, injections, number)
            except CannotReduce as reason:
                raise FactoryError(
                    f"cell.reduce: {self.cells[number].source.name} cannot be reduced: {reason}. "
                    "Raise cell.reduce if the tolerance is in the way, or else remove it."
                ) from None

    def _columns(self, number: int) -> list[int]:
        """Return the columns of a row's values that a cell's engine takes."""
        names = [parameter.name for parameter in self.design.parameters]
        return [names.index(name) for name in self.cells[number].experiment.parameters]

    def _pipette(self, values: np.ndarray) -> Pipette | None:
        return self._electrode.pipette([each.name for each in self.design.parameters], values)

    def _trials(
        self, rows: Rows, number: int, injections: Sequence[Injection], paired: bool, tau_ms: float
    ) -> Trials:
        values = rows.values[:, self._columns(number)]
        return Trials(values, rows.seeds, injections, paired, self._pipette(rows.values), tau_ms)

    def _run_stimuli(
        self,
        rows: Rows,
        number: int,
        kind: type[CellEngine],
        injections: list[Injection],
        tau_ms: float = 1.0,
    ) -> tuple[np.ndarray, dict[int, str]]:
        """Return (rows, stimuli, channels, samples), with zeros for the failed rows, and those."""
        trials = self._trials(rows, number, injections, False, tau_ms)
        traces = self._pool.engine(kind, number).run(trials)
        runs = traces.values
        values = runs[0][:, None] if len(runs) == 1 else np.stack(runs, axis=1)
        failures = self._protocol.divergences(values) | traces.failures
        values[list(failures)] = 0
        return values, failures

    def _simulate(self, rows: Rows, kind: type[CellEngine], nudge: Nudge | None = None) -> Batch:
        batch, protocol = Batch.empty(self.design, len(rows)), self._protocol
        injections = protocol.injections(protocol.samples_needed)
        if nudge:
            pairs = zip(injections, protocol.uncut(nudge.target), strict=True)
            injections = [replace(injection, target_mv=target) for injection, target in pairs]
        numbers = rows.index % len(self.cells)
        for number in np.unique(numbers).tolist():
            places = np.flatnonzero(numbers == number)
            traces, failures = self._run_stimuli(
                rows[places], number, kind, injections, nudge.tau_ms if nudge else 1.0
            )
            parts = protocol.split(traces)
            for signal, values in zip(protocol.stored_signals, parts, strict=True):
                batch.signals[signal.name][places] = protocol.cut(values)
            if "spike_count" in batch.summaries:
                batch.summaries["spike_count"][places] = protocol.spike_counts(parts[0])
            for row, reason in protocol.rejections(traces).items():
                batch.flag(places[row], Status.REJECTED, reason)
            for row, reason in failures.items():
                batch.flag(places[row], Status.FAILED, reason)
        return batch
