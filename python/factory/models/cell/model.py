"""One or several cells on either engine, behind the model interface."""

import copy
import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from factory.cells.sources import CellSource, find_cells
from factory.cells.spec import CellParameter
from factory.engines.interface import Experiment, Injection, Pipette, Traces, Trials
from factory.engines.neuron.engine import NeuronEngine
from factory.engines.vector.engine import VectorEngine
from factory.engines.vector.program import Lumping, Program
from factory.models.cell.electrode import ElectrodeRules
from factory.models.cell.parameters import as_parameter, check_patterns, on_shared_scale
from factory.models.cell.preparation import (
    PreparedCell,
    describe_inputs,
    experiment_of,
    prepare_cell,
    with_spare_mechanisms,
)
from factory.models.cell.protocol import Protocol
from factory.models.cell.recipe import CellRecipe
from factory.models.cell.reduction import CannotReduce, Reducer, Reduction
from factory.models.cell.stimuli import File
from factory.models.interface import Batch, Design, Model, Parameter, Rows, Signal, Status
from factory.models.protocols import Nudge
from factory.parallel.executor import Executor
from factory.support.errors import FactoryError, listing
from factory.support.files import sha256
from factory.support.progress import log

# How many cells a worker keeps ready. A NEURON process takes about 100 MB, a kernel about 5.
_MOST_OPEN = {"neuron": 2, "vector": 32}


@dataclass
class _Cell:
    source: CellSource
    experiment: Experiment
    program: Program | None = None


class CellModel(Model):
    def __init__(self, recipe: CellRecipe, engine: str, executor: Executor | None = None) -> None:
        self._recipe, self._electrode = recipe, ElectrodeRules(recipe)
        self._protocol = Protocol(recipe)
        self.spike_threshold_mv = recipe.accept.threshold
        self.approximation_mv: float | None = None
        self._cells: list[_Cell] = []
        self._open: dict[tuple[str, int], NeuronEngine | VectorEngine] = {}
        self._parameters: dict[str, Parameter] = {}
        self.rules: dict[str, CellParameter] = {}  # the recipe's, and those of `[conductances]`
        self._densities: set[str] = set()
        self._notes: list[str] = []
        self._hashes = {
            f"stimulus.{index}.file": sha256(item.file)
            for index, item in enumerate(recipe.stimulus)
            if isinstance(item, File)
        }
        for name in self._protocol.treatments:  # rows made without it must not be mixed in
            self._hashes[name] = hashlib.sha256(name.encode()).hexdigest()
        for name, group in recipe.synapses.items():
            self._hashes |= {f"synapses.{name}.file": sha256(group.file)} if group.file else {}
        self.engine = "neuron" if engine == "neuron" else "vector"
        self.obstacle = ""  # to the vector engine
        if recipe.cell.reduce and engine == "neuron":
            raise FactoryError(
                'cell.reduce needs the vector engine. Remove it, or use `engine="auto"`.'
            )
        sources, executor = find_cells(recipe.cell), executor or Executor()
        try:
            self._prepare(sources, engine, executor)
            if recipe.conductances:
                check_patterns(recipe.conductances, self._densities)
                own_rules = [cell.experiment.parameters for cell in self._cells]
                self._parameters, notes = on_shared_scale(
                    recipe.conductances, self._parameters, own_rules
                )
                self._notes += notes
            if recipe.cell.reduce:
                self._reduce_all(recipe.cell.reduce, executor)
            # With several cells on NEURON, a few rows each pay for building the cell again.
            per_cell = 1 if len(sources) <= 2 else 4
            if self.engine == "vector":
                per_cell = self._engine("vector", 0).lanes
        except BaseException:
            self.close()
            raise
        self.needs_audit = self.runs_in_process = self.engine == "vector"
        self.nudge_times_ms: tuple[float, ...] = (0.05, 0.5, 3.0) if self.needs_audit else ()
        self.batch_rows = per_cell * len(sources)
        self.constants = {"stimulus": self._protocol.stimulus_constant()}
        notes = [*self._protocol.notes, *self._electrode.notes, *self._notes]
        notes += self._notes_on_randomness()
        self.design = Design(
            parameters=tuple(self._parameters.values()),
            signals=self._protocol.stored_signals,
            summaries=self._protocol.summaries,
            variant_column="cell",
            variants=tuple(source.name for source in sources),
            absent=tuple(
                tuple(i for i, name in enumerate(self._parameters) if name not in own)
                for own in (c.experiment.parameters | self._electrode.rules for c in self._cells)
            ),
            hashes=self._hashes,
            notes=tuple(dict.fromkeys(notes)),  # cells share their mechanisms
            unreported=tuple(name for name, rule in self.rules.items() if not rule.report),
            own_ranges=tuple(
                tuple((prior.low, prior.high) for prior in self._own_priors(number).values())
                for number in range(len(sources))
                if recipe.conductances and recipe.conductances.shared
            ),
        )

    def simulate(self, rows: Rows) -> Batch:
        return self._simulate(rows, self.engine)

    def simulate_reference(self, rows: Rows) -> Batch:
        return self._simulate(rows, "neuron")

    def audit_cache_key(self) -> str:
        cell = self._cells[0]
        if self.engine != "vector" or not cell.source.is_open_ended or not cell.program:
            return ""
        code = cell.source.files.code if cell.source.files else ""
        return json.dumps([self._recipe.content(), self._hashes, code, cell.program.source])

    def draws_own_noise(self, index: int) -> bool:
        program = self._cells[index % len(self._cells)].program
        return self.engine == "vector" and bool(program and program.random_mechanisms)

    def simulate_nudged(self, rows: Rows, nudge: Nudge) -> Batch:
        # Nothing outside the cell can be pulled, and a voltage clamp already holds the cell.
        if nudge.signal != self._protocol.stored.name or self._recipe.voltage_clamp:
            return self.simulate(rows)
        return self._simulate(rows, self.engine, nudge)

    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        number = int(row.index[0]) % len(self._cells)
        protocol = self._protocol
        injections = protocol.injections(protocol.commands.shape[1])
        traces, failures = self._run_stimuli(row, number, self.engine, injections)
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
        """The first cell under other commands than the recipe's. A row may have diverged."""
        return self._run(rows, 0, self.engine, injections, paired, nudge_tau_ms)

    def ask_neuron(self, question: str, values: np.ndarray, *arguments: object) -> Any:
        """The answer of a method of `NeuronHost`, whose first argument is a row's values."""
        return self._neuron(0).ask(question, values[self._columns(0)].tolist(), *arguments)

    def spare_sites(self) -> list[str]:
        """Where a further electrode might go, on the first cell."""
        return self._ask(0, "spare_sites")

    @property
    def sites(self) -> list[str]:
        return self._recipe.record.sites

    def open_in_neuron(self) -> None:
        """Builds the first cell now, which a start from the cache leaves until it is needed."""
        self._neuron(0)

    def pipette_of(self, values: np.ndarray) -> Pipette:
        """For one row. Without an electrode it is a perfect one."""
        pipette = self._electrode.pipette(list(self._parameters), values[None])
        return pipette or Pipette(np.zeros(1), np.zeros(1))

    @property
    def limits(self) -> np.ndarray:
        """For each channel of `respond`, the size beyond which a run has diverged."""
        return self._protocol.limits

    @property
    def source(self) -> CellSource:
        """The first cell's."""
        return self._cells[0].source

    @property
    def nodes(self) -> int:
        """Of the first cell when whole, if it runs on the vector engine; otherwise 0."""
        program = self._cells[0].program
        return len(program.parent) if program and self.engine == "vector" else 0

    def reduction(
        self, tolerance_mv: float, injections: Sequence[Injection], number: int = 0
    ) -> Reduction:
        """A cell's, for these commands. Raises CannotReduce."""
        cell, threshold_mv = self._cells[number], self._recipe.accept.threshold
        assert cell.program
        own = self._own_priors(number)
        priors = [own[name] for name in cell.experiment.parameters]
        ask = partial(self._ask, number)
        reducer = Reducer(cell.program, cell.experiment, priors, injections, threshold_mv, ask)
        code = cell.source.files.code if cell.source.files else ""
        return reducer.reduce(tolerance_mv, [*describe_inputs(self._recipe, cell.source), code])

    def lumped(self, lumping: Lumping | None) -> "CellModel":
        """A copy, whose one cell is lumped."""
        other, (cell,) = copy.copy(self), self._cells
        assert cell.program
        other._cells = [replace(cell, program=replace(cell.program, lumping=lumping))]
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens engines of its own."""
        return vars(self) | {"_open": {}}

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def _prepare(self, sources: list[CellSource], engine: str, executor: Executor) -> None:
        several = len(sources) > 1
        keep = None if several else partial(self._keep_open, ("neuron", 0))
        work = partial(
            prepare_cell, self._recipe, several=several, for_vector=engine != "neuron", keep=keep
        )
        order = _unlike_first(sources)
        prepared = executor.map(work, [sources[number] for number in order], "Building cells")
        for place in np.argsort(order):
            self._add_cell(sources[order[place]], prepared[place], several, engine == "vector")
        if neuron := self._open.get(("neuron", 0)):
            assert isinstance(neuron, NeuronEngine)
            neuron.adopt(self._cells[0].experiment)

    def _add_cell(self, source: CellSource, cell: PreparedCell, several: bool, must: bool) -> None:
        source = with_spare_mechanisms(source) if cell.needs_spare_mechanisms else source
        self._hashes |= source.hashes | cell.hashes
        self._densities |= set(cell.densities)
        remarks = (f"{source.name}: {remark}" if several else remark for remark in cell.remarks)
        self._notes += [*source.notes, *cell.notes, *remarks]
        electrode = self._electrode
        neutral = cell.neutral | {name: electrode.neutral_value(name) for name in electrode.rules}
        for name, rule in cell.rules.items():
            self._parameters.setdefault(name, as_parameter(name, rule, neutral[name]))
        self.rules |= cell.rules
        self._cells.append(_Cell(source, experiment_of(self._recipe, cell.rules), cell.program))
        if self.engine != "vector":
            return
        if not cell.program:
            problem = f"The vector engine cannot run {source.name} because of {cell.obstacle}"
            if self._recipe.cell.reduce:
                raise FactoryError(f"{problem}. Remove cell.reduce, which needs that engine.")
            if must:
                raise FactoryError(f'{problem}. Use `engine="neuron"` or `engine="auto"`.')
            log.warning(f"{problem}; using NEURON.")
            self.engine, self.obstacle = "neuron", cell.obstacle

    def _notes_on_randomness(self) -> list[str]:
        programs = {cell.source.name: cell.program for cell in self._cells}
        random = {name: p.random_mechanisms for name, p in programs.items() if p}
        if self.engine != "vector" or not (cells := [name for name in random if random[name]]):
            return []
        mechanisms = dict.fromkeys(name for own in random.values() for name in own)
        return [
            f"{listing(cells)} {'are' if len(cells) > 1 else 'is'} random, through "
            f"{listing(mechanisms)}. On the vector engine each row has its own noise, which is "
            "NEURON's only in its statistics."
        ]

    def _own_priors(self, number: int) -> dict[str, Parameter]:
        """Every column's. On a shared scale, a cell has only a part of each range."""
        rules = self._cells[number].experiment.parameters
        return {
            name: as_parameter(name, rules[name], prior.base) if name in rules else prior
            for name, prior in self._parameters.items()
        }

    def _reduce_all(self, tolerance_mv: float, executor: Executor) -> None:
        injections = self._protocol.injections(self._protocol.samples_needed)
        work = partial(self._reduction_alone, tolerance_mv, injections)
        reductions = executor.map(work, range(len(self._cells)), "Reducing cells")
        for cell, reduction in zip(self._cells, reductions, strict=True):
            self._notes.append(reduction.describe(cell.source.name))
            if reduction.lumping and cell.program:
                cell.program = replace(cell.program, lumping=reduction.lumping)
                # Another compiler's rounding may choose another cell, whose rows must not mix in.
                groups = hashlib.sha256(reduction.lumping.group.astype("<i4").tobytes())
                self._hashes[f"{cell.source.name} as reduced"] = groups.hexdigest()
                self.approximation_mv = tolerance_mv

    def _reduction_alone(
        self, tolerance_mv: float, injections: Sequence[Injection], number: int
    ) -> Reduction:
        """On a copy, so that threads share no NEURON process."""
        with closing(copy.copy(self)) as model:
            try:
                return model.reduction(tolerance_mv, injections, number)
            except CannotReduce as reason:
                raise FactoryError(
                    f"cell.reduce: {self._cells[number].source.name} cannot be reduced: {reason}. "
                    "Raise cell.reduce if the tolerance is in the way, or else remove it."
                ) from None

    def _keep_open(self, key: tuple[str, int], engine: NeuronEngine | VectorEngine) -> None:
        others = [other for other in self._open if other[0] == key[0]]
        if len(others) >= _MOST_OPEN[key[0]]:
            self._open.pop(
                others[-1]
            ).close()  # cells come round in turn, so the newest is due last
        self._open[key] = engine

    def _engine(self, kind: str, number: int) -> NeuronEngine | VectorEngine:
        if (kind, number) not in self._open:
            cell = self._cells[number]
            if kind == "vector":
                assert cell.program
                self._keep_open(
                    (kind, number), VectorEngine(cell.program, partial(self._ask, number))
                )
            else:
                self._keep_open((kind, number), NeuronEngine(cell.source))
        return self._open[kind, number]

    def _columns(self, number: int) -> list[int]:
        """Those that a cell's engine takes."""
        names = list(self._parameters)
        return [names.index(name) for name in self._cells[number].experiment.parameters]

    def _run(
        self,
        rows: Rows,
        number: int,
        kind: str,
        injections: Sequence[Injection],
        paired: bool = False,
        nudge_tau_ms: float = 1.0,
    ) -> Traces:
        values = rows.values[:, self._columns(number)]
        pipette = self._electrode.pipette(list(self._parameters), rows.values)
        trials = Trials(values, rows.seeds, injections, paired, pipette, nudge_tau_ms)
        return self._engine(kind, number).run(self._cells[number].experiment, trials)

    def _ask(self, number: int, question: str, *arguments: object) -> Any:
        return self._neuron(number).ask(question, *arguments)

    def _neuron(self, number: int) -> NeuronEngine:
        neuron = self._engine("neuron", number)
        assert isinstance(neuron, NeuronEngine)
        neuron.set_up(self._cells[number].experiment)
        return neuron

    def _run_stimuli(
        self, rows: Rows, number: int, kind: str, injections: list[Injection], tau_ms: float = 1.0
    ) -> tuple[np.ndarray, dict[int, str]]:
        """(rows, stimuli, channels, samples), with zeros where a row has failed."""
        traces = self._run(rows, number, kind, injections, nudge_tau_ms=tau_ms)
        runs = traces.values
        values = runs[0][:, None] if len(runs) == 1 else np.stack(runs, axis=1)
        failures = self._protocol.divergences(values) | traces.failures
        values[list(failures)] = 0
        return values, failures

    def _simulate(self, rows: Rows, kind: str, nudge: Nudge | None = None) -> Batch:
        batch, protocol = Batch.empty(self.design, len(rows)), self._protocol
        injections = protocol.injections(protocol.samples_needed)
        if nudge:
            pairs = zip(injections, protocol.uncut(nudge.target), strict=True)
            injections = [replace(injection, target_mv=target) for injection, target in pairs]
        numbers = rows.index % len(self._cells)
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


def _unlike_first(sources: list[CellSource]) -> list[int]:
    """An order in which cells that are prepared at once seldom wait for the same compilation."""
    seen, turns = Counter[tuple[str, ...]](), []
    for source in sources:
        mechanisms = tuple(path.name for path in source.mod_files)
        turns.append(seen[mechanisms])
        seen[mechanisms] += 1
    return np.argsort(turns, kind="stable").tolist()
