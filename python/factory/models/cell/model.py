"""One or several cells on either engine, behind the model interface."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from factory.cells.mechanisms import ported
from factory.cells.sources import CellSource, find_cells
from factory.cells.spec import CellParameter
from factory.engines.experiment import Experiment, Injection, Pipette, Traces, Trials, Unsupported
from factory.engines.neuron_engine import NeuronEngine
from factory.engines.vector.engine import VectorEngine
from factory.engines.vector.program import Program
from factory.models.cell.electrode import ElectrodeRules
from factory.models.cell.parameters import as_parameter, check_exclusions, conductance_rules
from factory.models.cell.protocol import Protocol
from factory.models.cell.recipe import CellRecipe
from factory.models.cell.stimuli import File
from factory.models.interface import Batch, Design, Model, Nudge, Parameter, Rows, Signal, Status
from factory.signals.stimuli import samples_before
from factory.support.errors import FactoryError, listing
from factory.support.files import sha256
from factory.support.progress import log, progress

# How many cells a worker keeps ready. A NEURON process takes about 100 MB, a kernel about 5.
_MOST_OPEN = {"neuron": 2, "vector": 32}


@dataclass
class _Cell:
    source: CellSource
    experiment: Experiment
    program: Program | None = None


def build_in_neuron(source: CellSource) -> tuple[NeuronEngine, CellSource]:
    """With only the mechanisms that its code names; or if that fails, with all that it has."""
    try:
        return NeuronEngine(source), source
    except FactoryError as error:
        if not source.spare_mod_files:
            raise
        whole = replace(
            source, mod_files=sorted(source.mod_files + source.spare_mod_files), spare_mod_files=[]
        )
        try:
            return NeuronEngine(whole), whole
        except FactoryError as again:
            raise (error if "does not compile" in str(again) else again) from None


class CellModel(Model):
    def __init__(self, recipe: CellRecipe, engine: str) -> None:
        self._recipe, self._protocol = recipe, Protocol(recipe)
        self._electrode = ElectrodeRules(recipe)
        self.spike_threshold_mv = recipe.accept.threshold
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
        for name, group in recipe.synapses.items():
            self._hashes |= {f"synapses.{name}.file": sha256(group.file)} if group.file else {}
        self.engine, self._lanes = "neuron" if engine == "neuron" else "vector", 1
        self.obstacle = ""  # to the vector engine
        sources = find_cells(recipe.cell)
        try:
            with progress("Building cells", len(sources)) as advance:
                for source in sources:
                    self._add_cell(source, several=len(sources) > 1)
                    self._translate_last(must=engine == "vector")
                    advance(1)
            if recipe.conductances:
                check_exclusions(recipe.conductances, self._densities)
        except BaseException:
            self.close()
            raise
        # With several cells on NEURON, a few rows each pay for building the cell again.
        per_cell = self._lanes if self.engine == "vector" else 1 if len(sources) <= 2 else 4
        self.batch_rows = per_cell * len(sources)
        self.constants = {"stimulus": self._protocol.stimulus_constant()}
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
            notes=(*self._protocol.notes, *self._electrode.notes, *self._notes),
        )

    def simulate(self, rows: Rows) -> Batch:
        return self._simulate(rows, self.engine)

    def simulate_reference(self, rows: Rows) -> Batch:
        return self._simulate(rows, "neuron")

    @property
    def has_reference(self) -> bool:
        return self.engine == "vector"

    @property
    def unproven(self) -> str:
        cell = self._cells[0]
        if self.engine != "vector" or not cell.source.is_open_ended or not cell.program:
            return ""
        code = cell.source.files.code if cell.source.files else ""
        return json.dumps([self._recipe.content(), self._hashes, code, cell.program.source])

    def draws_own_noise(self, index: int) -> bool:
        program = self._cells[index % len(self._cells)].program
        return self.engine == "vector" and bool(program and program.random_mechanisms)

    @property
    def nudge_times_ms(self) -> tuple[float, ...]:
        return (0.05, 0.5, 3.0) if self.engine == "vector" else ()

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

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def _add_cell(self, source: CellSource, several: bool) -> None:
        recipe, protocol = self._recipe, self._protocol
        neuron, source = build_in_neuron(source)
        self._keep_open(("neuron", len(self._cells)), neuron)
        self._hashes |= source.hashes
        fingerprint = neuron.ask("fingerprint") if source.files else None
        rules: dict[str, CellParameter] = dict(recipe.parameters)
        if recipe.conductances:
            densities = neuron.ask("densities")
            self._densities |= set(densities)
            found = conductance_rules(densities, recipe.conductances, relative=several)
            rules |= {name: rule for name, rule in found.items() if name not in rules}
        of_the_cell = {name: rules[name] for name in rules if name not in self._electrode.rules}
        experiment = Experiment(
            of_the_cell,
            recipe.dt,
            [item.site for item in recipe.stimulus],
            recipe.record.sites,
            recipe.time_limit,
            protocol.contacts,
            samples_before(recipe.settle, recipe.dt),
            recipe.voltage_clamp,
            recipe.synapses,
        )
        try:
            neuron.set_up(experiment)
        except FactoryError as error:
            raise FactoryError(f"{source.name}: {error}") from None
        departures = neuron.ask("departures")
        if fingerprint:
            # Rows that were made with its clamps on, or without its init(), must not be mixed in.
            marked = hashlib.sha256(f"{fingerprint} as its author runs it".encode()).hexdigest()
            self._hashes[f"{source.name} as built"] = marked if departures else fingerprint
        found_notes = [*departures, *neuron.ask("cautions")]
        self._notes += [
            *source.notes,
            *ported(source.mod_files),
            *(f"{source.name}: {n}" if several else n for n in found_notes),
        ]
        by_column = neuron.ask("neutral_values")
        neutral = {name: by_column[column] for column, name in enumerate(of_the_cell)}
        neutral |= {name: self._electrode.neutral_value(name) for name in self._electrode.rules}
        for name, rule in rules.items():
            self._parameters.setdefault(name, as_parameter(name, rule, neutral[name]))
        self.rules |= rules
        self._cells.append(_Cell(source, experiment))

    def _translate_last(self, must: bool) -> None:
        if self.engine != "vector":
            return
        number, cell = len(self._cells) - 1, self._cells[-1]
        try:
            cell.program = self._neuron(number).ask("translate")
            self._lanes = self._engine("vector", number).lanes
            if random := cell.program.random_mechanisms:
                self._notes.append(
                    f"{cell.source.name} is random, through {listing(random)}. On the vector "
                    "engine each row has its own noise, which is NEURON's only in its statistics."
                )
        except Unsupported as obstacle:
            problem = f"The vector engine cannot run {cell.source.name} because of {obstacle}"
            if must:
                raise FactoryError(
                    f'{problem}. Use `engine="neuron"` or `engine="auto"`.'
                ) from None
            log.warning(f"{problem}; using NEURON.")
            self.engine, self.obstacle = "neuron", str(obstacle)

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
