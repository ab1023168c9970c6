"""The column behind the model interface. A row is one run, with all its trials."""

import math
from typing import Any

import numpy as np

from factory.engines.circuit.interface import DT_MS, Firing
from factory.models.column import electrodes, response
from factory.models.column.anatomy import CLASSES, LAYERS, SLICES
from factory.models.column.audit import audit_run
from factory.models.column.inputs import count_steps, onsets_ms
from factory.models.column.preparation import memory_bytes, prepare_column
from factory.models.column.recipe import ColumnRecipe
from factory.models.column.simulation import Activity, Simulation, check_values
from factory.models.interface import (
    MAX_ROW_VALUES,
    Batch,
    Constant,
    Design,
    Model,
    Parameter,
    Rows,
    Signal,
    Status,
    parameter_of,
    train_arrays,
)
from factory.models.protocols import Raster
from factory.parallel.launch import available_cores
from factory.signals.trains import Trains

# The step is 15 pV, so that the smallest column's thinnest slice is still resolved.
_STEP_MV, _LIMIT_MV = 2**-26, 30.0
_STEP_HZ, _LIMIT_HZ = 2**-7, 10_000.0  # the limit is a spike of every cell in one step
_MOST_MEAN_HZ = 200  # a row has room for this mean rate; more is runaway firing
_RASTER_CELLS = 300  # more would not be told apart in a plot


def column_parameters(recipe: ColumnRecipe) -> tuple[Parameter, ...]:
    found = tuple(
        parameter_of(name, prior, "Hz" if name == "thalamic_rate" else "1")
        for name, prior in recipe.parameters
    )
    for key in ("low", "high", "base"):
        check_values(np.array([getattr(parameter, key) for parameter in found]))
    return found


class ColumnModel(Model):
    def __init__(self, recipe: ColumnRecipe, engine: str) -> None:
        parameters, samples = column_parameters(recipe), count_steps(recipe) + 1
        self._column = column = prepare_column(recipe, engine)
        self.engine, self.needs_audit = column.engine.name, column.engine.needs_audit
        self.runs_in_process = column.engine.runs_in_process
        self.memory_bytes = memory_bytes(recipe, column.census, column.engine, column.segments)
        self._simulation: Simulation | None = None
        self._last: tuple[bytes, Activity] | None = None

        span, onsets = (samples, DT_MS, 0.0), tuple(onsets_ms(recipe).tolist())
        signals = [
            Signal(name, "mV", channels, *span, _STEP_MV, _LIMIT_MV, 1e-6, "evoked", onsets)
            for name, channels in electrodes.channel_names(recipe.record).items()
        ]
        signals.append(
            Signal("rate", "Hz", CLASSES, *span, _STEP_HZ, _LIMIT_HZ, 0.01, "evoked", onsets)
        )
        even = 1 / len(LAYERS)
        outcomes = tuple(Parameter(f"share_{name}", "1", 0, 1, even, "uniform") for name in LAYERS)
        summaries = {outcome.name: 1 for outcome in outcomes} | {
            "baseline_rate": len(CLASSES),
            "synchrony_by_layer": len(LAYERS),
            "synchrony_by_depth": SLICES,
        }
        cells = len(column.census)
        most_spikes = round(cells * (2 + _MOST_MEAN_HZ * recipe.duration / 1000))
        self.design = Design(
            parameters, tuple(signals), summaries, variant_column="network", variants=("column",),
            hashes=column.hashes(), notes=tuple(column.notes()),
            arrays=train_arrays(cells, min(most_spikes, MAX_ROW_VALUES), DT_MS), outcomes=outcomes,
        )  # fmt: skip
        self.constants = {
            "soma_place": Constant(column.census.place_um, {"units": "µm"}),
            "cell_class": Constant(column.census.kind, {"names": list(CLASSES)}),
        }

    def simulate(self, rows: Rows) -> Batch:
        batch, recipe = Batch.empty(self.design, len(rows)), self._column.recipe
        for row in range(len(rows)):
            activity = self._run(rows[[row]], threads=1)
            signals, firing = self._signals(activity), activity.firing
            if not all(np.abs(own).max() <= _LIMIT_MV for own in activity.potentials_mv.values()):
                batch.flag(row, Status.FAILED, f"diverged: a potential is beyond {_LIMIT_MV:g} mV")
                continue
            batch.keep_trains(
                row, Trains.of_spikes(firing.source, firing.step, len(self._column.census), DT_MS)
            )
            if batch.status[row] == Status.FAILED:
                continue
            for name, values in signals.items():
                batch.signals[name][row] = values
            evoked = response.analyse(recipe, signals["ecog"][0], signals["ecog_by_layer"])
            found = (
                *response.shares(evoked.part_spectra),
                response.baseline_rates_hz(recipe, signals["rate"]),
                *np.split(activity.synchrony, [len(LAYERS)]),
            )
            for name, value in zip(self.design.summaries, found, strict=True):
                batch.summaries[name][row] = value
            if not len(firing.step):
                batch.flag(row, Status.REJECTED, "silent: no cell fires")
        return batch

    def replay(self, row: Rows, batch: Batch, place: int) -> dict[str, Any]:
        counts = batch.arrays["spike_counts"][place]
        cells = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        steps = batch.arrays["spike_steps"][place, : len(cells)].astype(np.int32)
        firing = Firing.joined([Firing(cells, steps)])
        return audit_run(self._column, firing, row.values[0], int(row.seeds[0]))

    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        signals = self._signals(self._run(row, available_cores(), "Steps"))
        return [(signal, signals[signal.name]) for signal in self.design.signals]

    def raster(self, row: Rows) -> Raster:
        """Return the spikes of some cells, which are numbered from the deepest."""
        firing = self._run(row, available_cores()).firing
        depth_um = self._column.census.place_um[:, 2]
        neuron = np.argsort(np.argsort(-depth_um))[firing.source]
        shown = neuron % math.ceil(len(depth_um) / _RASTER_CELLS) == 0
        return Raster(neuron[shown], firing.step[shown] * DT_MS)

    def close(self) -> None:
        if self._simulation:
            self._simulation.close()
        self._simulation = self._last = None

    def _run(self, row: Rows, threads: int, title: str = "") -> Activity:
        """The last run is kept, since its raster is asked for next."""
        key = row.values.tobytes() + row.seeds.tobytes()
        if not self._last or self._last[0] != key:
            self._simulation = self._simulation or Simulation(self._column, threads=threads)
            self._last = key, self._simulation.run(row.values[0], int(row.seeds[0]), title)
        return self._last[1]

    def _signals(self, activity: Activity) -> dict[str, np.ndarray]:
        kind, samples = self._column.census.kind, self.design.signals[0].samples
        rates_hz = response.rates_hz(activity.firing, kind, len(CLASSES), samples)
        return activity.potentials_mv | {"rate": rates_hz}
