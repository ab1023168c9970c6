"""One or several cells on either engine, behind the model interface."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from factory.cells.sources import CellSource, find_cells
from factory.cells.spec import CellParameter
from factory.engines.experiment import Experiment, Traces, Unsupported
from factory.engines.neuron_engine import NeuronEngine
from factory.engines.vector.engine import VectorEngine
from factory.engines.vector.program import Program
from factory.models.cell.parameters import as_parameter, check_exclusions, conductance_rules
from factory.models.cell.protocol import DIVERGED_MV, Protocol
from factory.models.cell.recipe import CellRecipe
from factory.models.cell.stimuli import File
from factory.models.interface import Batch, Design, Model, Nudge, Parameter, Rows, Signal, Status
from factory.support.errors import FactoryError
from factory.support.files import sha256
from factory.support.progress import log, progress

# How many cells a worker keeps ready. A NEURON process takes about 100 MB, a kernel about 5.
_MOST_OPEN = {"neuron": 2, "vector": 32}


@dataclass
class _Cell:
    source: CellSource
    experiment: Experiment
    program: Program | None = None


class CellModel(Model):
    def __init__(self, recipe: CellRecipe, engine: str) -> None:
        self._recipe, self._protocol = recipe, Protocol(recipe)
        self._cells: list[_Cell] = []
        self._open: dict[tuple[str, int], NeuronEngine | VectorEngine] = {}
        self._parameters: dict[str, Parameter] = {}
        self._densities: set[str] = set()
        self._hashes = {
            f"stimulus.{index}.file": sha256(item.file)
            for index, item in enumerate(recipe.stimulus)
            if isinstance(item, File)
        }
        self.engine, self._lanes = "neuron" if engine == "neuron" else "vector", 1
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
            summaries={"spike_count": len(self._protocol.stored.channels)},
            variant_column="cell",
            variants=tuple(source.name for source in sources),
            absent=tuple(
                tuple(i for i, name in enumerate(self._parameters) if name not in own)
                for own in (cell.experiment.parameters for cell in self._cells)
            ),
            hashes=self._hashes,
            notes=(*self._protocol.notes, *(note for source in sources for note in source.notes)),
        )

    def simulate(self, rows: Rows) -> Batch:
        return self._simulate(rows, self.engine)

    def simulate_reference(self, rows: Rows) -> Batch:
        return self._simulate(rows, "neuron")

    @property
    def has_reference(self) -> bool:
        return self.engine == "vector"

    @property
    def nudge_times_ms(self) -> tuple[float, ...]:
        return (0.05, 0.5, 3.0) if self.engine == "vector" else ()

    def simulate_nudged(self, rows: Rows, nudge: Nudge) -> Batch:
        if nudge.signal != self._protocol.stored.name:  # nothing outside the cell can be pulled
            return self.simulate(rows)
        target_mv = self._protocol.uncut(nudge.target)
        return self._simulate(rows, self.engine, target_mv=target_mv, nudge_tau_ms=nudge.tau_ms)

    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        number = int(row.index[0]) % len(self._cells)
        whole = replace(self._cells[number].experiment, currents_na=self._protocol.currents_na)
        traces = self._run(row, number, self.engine, whole)
        if traces.failures:
            raise FactoryError(f"The run failed ({traces.failures[0]}). Try other parameters.")
        pairs = zip(
            self._protocol.whole_signals, self._protocol.split(traces.voltage_mv), strict=True
        )
        return [(signal, values.reshape(-1, signal.samples)) for signal, values in pairs]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def _add_cell(self, source: CellSource, several: bool) -> None:
        recipe, protocol = self._recipe, self._protocol
        neuron = NeuronEngine(source)
        self._keep_open(("neuron", len(self._cells)), neuron)
        self._hashes |= source.hashes
        if source.kind == "user":
            self._hashes[f"{source.name} as built"] = neuron.ask("fingerprint")
        rules: dict[str, CellParameter] = dict(recipe.parameters)
        if recipe.conductances:
            densities = neuron.ask("densities")
            self._densities |= set(densities)
            found = conductance_rules(densities, recipe.conductances, relative=several)
            rules |= {name: rule for name, rule in found.items() if name not in rules}
        experiment = Experiment(
            rules,
            recipe.dt,
            protocol.currents_na[:, : protocol.samples_needed],
            [item.site for item in recipe.stimulus],
            recipe.record.sites,
            recipe.time_limit,
            protocol.contacts,
        )
        try:
            neuron.set_up(experiment)
        except FactoryError as error:
            raise FactoryError(f"{source.name}: {error}") from None
        neutral = neuron.ask("neutral_values")
        for column, (name, rule) in enumerate(rules.items()):
            self._parameters.setdefault(name, as_parameter(name, rule, neutral[column]))
        self._cells.append(_Cell(source, experiment))

    def _translate_last(self, must: bool) -> None:
        if self.engine != "vector":
            return
        number, cell = len(self._cells) - 1, self._cells[-1]
        neuron = self._engine("neuron", number)
        assert isinstance(neuron, NeuronEngine)
        try:
            cell.program = neuron.ask("translate")
            self._lanes = self._engine("vector", number).lanes
        except Unsupported as obstacle:
            problem = f"The vector engine cannot run {cell.source.name} because of {obstacle}"
            if must:
                raise FactoryError(f"{problem}. Use --engine neuron or auto.") from None
            log.warning(f"{problem}; using NEURON.")
            self.engine = "neuron"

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
                self._keep_open((kind, number), VectorEngine(cell.program))
            else:
                self._keep_open((kind, number), NeuronEngine(cell.source))
        return self._open[kind, number]

    def _run(self, rows: Rows, number: int, kind: str, experiment: Experiment) -> Traces:
        names = list(self._parameters)
        columns = [names.index(name) for name in experiment.parameters]
        traces = self._engine(kind, number).run(experiment, rows.values[:, columns], rows.seeds)
        voltage_mv = traces.voltage_mv.reshape(len(rows), -1)
        sound = (voltage_mv.max(axis=1) <= DIVERGED_MV) & (voltage_mv.min(axis=1) >= -DIVERGED_MV)
        for row in np.flatnonzero(~sound):
            wild = ~(np.abs(traces.voltage_mv[row]) <= DIVERGED_MV).all(axis=(0, 1))
            traces.failures[int(row)] = (
                f"diverged: V is NaN or beyond {DIVERGED_MV:g} mV "
                f"at {wild.argmax() * experiment.dt_ms:g} ms"
            )
            traces.voltage_mv[row] = 0
        return traces

    def _simulate(self, rows: Rows, kind: str, **changes: Any) -> Batch:
        batch, protocol = Batch.empty(self.design, len(rows)), self._protocol
        numbers = rows.index % len(self._cells)
        for number in np.unique(numbers).tolist():
            places = np.flatnonzero(numbers == number)
            experiment = self._cells[number].experiment
            experiment = replace(experiment, **changes) if changes else experiment
            traces = self._run(rows[places], number, kind, experiment)
            parts = protocol.split(traces.voltage_mv)
            for signal, values in zip(protocol.stored_signals, parts, strict=True):
                batch.signals[signal.name][places] = protocol.cut(values)
            batch.summaries["spike_count"][places] = protocol.spike_counts(parts[0])
            for row, reason in protocol.rejections(traces.voltage_mv).items():
                batch.flag(places[row], Status.REJECTED, reason)
            for row, reason in traces.failures.items():
                batch.flag(places[row], Status.FAILED, reason)
        return batch
