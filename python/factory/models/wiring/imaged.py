"""What both wiring models share: voltages, their image, spike trains and the true weights."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from factory.engines.point_neurons import DT_MS, SPANS_MV, Neuron
from factory.engines.registry import own_kernel_engine
from factory.models.interface import (
    MAX_ROW_VALUES,
    Array,
    Batch,
    Constant,
    Design,
    Model,
    Parameter,
    Rows,
    Signal,
    Status,
    train_arrays,
)
from factory.recipe.schema import Recipe
from factory.signals.imaging import Imaging
from factory.signals.trains import Trains
from factory.support.errors import FactoryError
from factory.support.memory import PROCESS_BYTES, require_memory

MAX_DURATION_MS = 36_000_000  # ten hours, whose steps still fit an int32
_LIMIT_MV = 1000.0  # a run that goes beyond this has diverged
_MOST_BLEACHING = 10  # time constants, after which under a ten-thousandth of the light is left


class ImagedRecipe(Recipe):
    duration: Annotated[float, Field(ge=100, le=MAX_DURATION_MS)] = 600_000.0  # ms
    imaging: Imaging = Imaging()

    @model_validator(mode="after")
    def _check_bleaching(self) -> Self:
        if self.duration / 60_000 > _MOST_BLEACHING * (self.imaging.bleaching or np.inf):
            raise ValueError("imaging.bleaching is in minutes, and this one leaves no signal")
        return self


@dataclass(frozen=True)
class WiringRun:
    voltages_mv: np.ndarray  # (recorded neurons, steps)
    trains: Trains  # the simulated neurons' come first
    weights_ns: np.ndarray  # (simulated neurons, trains): of each input, negative if inhibitory


class ImagedModel(Model):
    runs_in_process = True

    def __init__(
        self,
        recipe: ImagedRecipe,
        engine: str,
        parameters: tuple[Parameter, ...],
        neuron: Neuron,
        recorded: np.ndarray,
        wiring_shape: tuple[int, int],
        most_hz: float,
        step_mv: float,
    ) -> None:
        """`most_hz` is the rate of all trains together that a row has room for."""
        self.engine = own_kernel_engine(engine, "This model")
        self._imaging, self._span_mv, self.recorded = recipe.imaging, SPANS_MV[neuron], recorded
        self.steps, trains = round(recipe.duration / DT_MS), wiring_shape[1]
        self.most_spikes = round(most_hz * recipe.duration / 1000) + 10 * trains
        channels, spike_mv = tuple(f"n{number}" for number in recorded), np.ptp(self._span_mv)
        clock, levels = (self.steps, DT_MS, 0.0), (step_mv, _LIMIT_MV, 0.01)
        signals = [Signal("voltage", "mV", channels, *clock, *levels, "ongoing")]
        if self._imaging != Imaging():
            frames, frame_ms = self._imaging.clock(self.steps, DT_MS)
            first_mv, last_mv = (self._imaging.noise_mv(spike_mv, t) for t in (0, recipe.duration))
            # A power of two that is at most a hundredth of the noise, so that rounding adds none.
            scale = max(step_mv, float(2 ** np.floor(np.log2(first_mv / 100 or step_mv))))
            levels = scale, float(_LIMIT_MV + 10 * last_mv), max(0.01, scale)
            clock = frames, frame_ms, 0.0
            signals.append(Signal("imaging", "mV", channels, *clock, *levels, "ongoing"))
        remedy = "Shorten the duration, or use fewer neurons."
        if max(self.most_spikes, len(recorded) * self.steps) > MAX_ROW_VALUES:
            raise FactoryError(
                f"A row holds at most {MAX_ROW_VALUES:,} spikes or samples. {remedy}"
            )
        # Each spike and sample is held in a few copies on its way to the shard.
        step_bytes = 40 + 20 * len(recorded) * len(signals)
        self.memory_bytes = PROCESS_BYTES + 24 * self.most_spikes + self.steps * step_bytes
        require_memory(self.memory_bytes, "One row", remedy)
        arrays = (
            *train_arrays(trains, self.most_spikes, DT_MS),
            Array("weights", "nS", "<f4", wiring_shape),
        )
        self.design = Design(
            parameters, tuple(signals), {"rate": len(recorded)}, variant_column="network",
            variants=(recipe.model,), arrays=arrays,
        )  # fmt: skip
        self.constants = {"recorded": Constant(recorded, {})}

    @abstractmethod
    def run(self, values: np.ndarray, seed: int) -> WiringRun: ...

    def image(self, run: WiringRun, channel: int, seed: int) -> np.ndarray:
        spikes = run.trains[self.recorded[channel]]
        return self._imaging.apply(
            run.voltages_mv[channel], spikes, self._span_mv, DT_MS, [seed, 1, channel]
        )

    def simulate(self, rows: Rows) -> Batch:
        batch = Batch.empty(self.design, len(rows))
        for row, seed in enumerate(rows.seeds.tolist()):
            run = self.run(rows.values[row], seed)
            if not -_LIMIT_MV < run.voltages_mv.min() <= run.voltages_mv.max() < _LIMIT_MV:
                batch.flag(row, Status.FAILED, f"diverged: the voltage is beyond {_LIMIT_MV:g} mV")
                continue
            batch.keep_trains(row, run.trains)
            if batch.status[row] == Status.FAILED:
                continue
            batch.signals["voltage"][row] = run.voltages_mv
            if "imaging" in batch.signals:
                for channel in range(len(self.recorded)):
                    batch.signals["imaging"][row, channel] = self.image(run, channel, seed)
            batch.arrays["weights"][row] = run.weights_ns
            batch.summaries["rate"][row] = (
                run.trains.counts[self.recorded] * 1000 / (self.steps * DT_MS)
            )
        return batch

    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        """Each frame is held through its steps, so that the signals share a clock."""
        if (batch := self.simulate(row)).status[0] == Status.FAILED:
            raise FactoryError(f"The run failed ({batch.reasons[0]}). Lower the weights.")
        whole = []
        for signal in self.design.signals:
            values = batch.signals[signal.name][0]
            if signal.dt_ms != DT_MS:
                frames = ((np.arange(self.steps) + 0.5) * DT_MS / signal.dt_ms).astype(int)
                values = values.take(frames, axis=1, mode="clip")
            whole.append((replace(signal, samples=self.steps, dt_ms=DT_MS), values))
        return whole
