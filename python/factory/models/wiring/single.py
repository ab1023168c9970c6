"""A neuron that N Poisson trains drive, beside as many that do not."""

from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import Annotated

import numpy as np
import scipy
from pydantic import Field

from factory.engines.point_neurons import DT_MS, Neuron, drive_neuron, poisson_trains
from factory.models.interface import parameter_of
from factory.models.wiring.imaged import ImagedModel, ImagedRecipe, WiringRun
from factory.recipe.schema import Prior, Table
from factory.signals.trains import Trains
from factory.support.errors import FactoryError
from factory.support.progress import log
from factory.support.randomness import stream

MAX_INPUTS = 1_000_000
# These are from Fiers (2024).
_LOG_VARIANCE = 0.6  # of the inputs' log-normal rates
_EXCITATORY_SHARE = 0.8
_CALIBRATION_RUNS, _CALIBRATION_STEPS = 10, 100_000
# 6,500 inputs of 15 pS at 4 Hz make the neuron fire at 4 Hz. The search for a weight starts there.
_TOTAL_WEIGHT_PS, _AT_RATE_HZ = 15 * 6500, 4


class InputTrains(Table):
    count: Annotated[int, Field(ge=1, le=MAX_INPUTS)] = 6500
    unconnected: Annotated[int, Field(ge=0, le=MAX_INPUTS)] | None = None  # by default as many
    rate: Annotated[float, Field(gt=0, le=1000)] = 4.0  # Hz: the mean of a log-normal
    inhibition: Annotated[float, Field(ge=0, le=1000)] = 4.0  # inhibitory over excitatory weight


class PointNeuron(Table):
    kind: Neuron = "adex"
    target_rate: Annotated[float, Field(ge=0.1, le=100)] = 4.0  # Hz


class WiringPriors(Table):
    w_e: Prior | None = None  # by default the one that gives the target rate


class WiringRecipe(ImagedRecipe):
    neuron: PointNeuron = PointNeuron()
    inputs: InputTrains = InputTrains()
    parameters: WiringPriors = WiringPriors()


class WiringModel(ImagedModel):
    """A neuron with trains: its own, the excitatory, the inhibitory and the unconnected."""

    def __init__(self, recipe: WiringRecipe, engine: str) -> None:
        self._neuron, self._inputs = recipe.neuron, recipe.inputs
        count, unconnected = recipe.inputs.count, recipe.inputs.unconnected
        self._unconnected = count if unconnected is None else unconnected
        self._signs = np.where(
            np.arange(count) < round(_EXCITATORY_SHARE * count), 1, -recipe.inputs.inhibition
        )
        trains = count + self._unconnected
        # The unconnected trains repeat the inputs' rates, so their sum strays as far: ten
        # deviations are allowed, with room for 100 trains more and for the neuron's own 500 Hz.
        most_hz = recipe.inputs.rate * (trains * (1 + 10 / np.sqrt(count)) + 100) + 500
        step_mv = 2**-12  # far below the response to one input
        recorded, shape = np.zeros(1, int), (1, 1 + trains)
        super().__init__(recipe, engine, (), recipe.neuron.kind, recorded, shape, most_hz, step_mv)
        prior = recipe.parameters.w_e
        if not prior:
            weight_ps = self._calibrate()
            log.info(f"w_e = {weight_ps:g} pS gives {recipe.neuron.target_rate:g} Hz.")
            prior = Prior(low=weight_ps, high=weight_ps)
        self.design = replace(self.design, parameters=(parameter_of("w_e", prior, "pS"),))

    def run(self, values: np.ndarray, seed: int) -> WiringRun:
        if values[0] < 0:
            raise FactoryError("w_e must not be negative.")
        candidates = self._draw(self.steps, self._unconnected, seed)
        weights_ns = np.pad(self._signs * values[0] / 1000, (0, self._unconnected))
        voltage_mv, fired = drive_neuron(self._neuron.kind, candidates, weights_ns, self.steps)
        counts = np.r_[len(fired), candidates.counts]
        trains = Trains.of_counts(counts, np.concatenate([fired, candidates.steps]), DT_MS)
        return WiringRun(voltage_mv[None], trains, np.r_[0, weights_ns][None])

    def _draw(self, steps: int, unconnected: int, seed: int) -> Trains:
        random, inputs = stream(seed, 0), self._inputs
        rates_hz = inputs.rate * random.lognormal(
            -_LOG_VARIANCE / 2, np.sqrt(_LOG_VARIANCE), inputs.count
        )
        counts = random.poisson(rates_hz * steps * DT_MS / 1000)
        return poisson_trains(
            np.r_[counts, random.poisson(random.choice(counts, unconnected))], steps, seed
        )

    def _calibrate(self) -> float:
        """Find the pS that give the target rate in ten runs of 10 s, by Brent's method."""
        runs = [self._draw(_CALIBRATION_STEPS, 0, seed) for seed in range(_CALIBRATION_RUNS)]
        wanted = self._neuron.target_rate * _CALIBRATION_RUNS * _CALIBRATION_STEPS * DT_MS / 1000

        @cache
        def excess(weight_ps: float) -> float:
            weights_ns = self._signs * weight_ps / 1000
            drive = partial(drive_neuron, self._neuron.kind, steps=_CALIBRATION_STEPS)
            return sum(len(drive(run, weights_ns)[1]) for run in runs) - wanted

        guess_ps = _TOTAL_WEIGHT_PS / self._inputs.count * _AT_RATE_HZ / self._inputs.rate
        for low, high in pairwise(guess_ps * np.array([0, 1 / 16, 1 / 4, 1, 4, 16, 64])):
            if excess(high) > 0:
                return float(f"{scipy.optimize.brentq(excess, low, high, rtol=1e-3):.4g}")
        raise FactoryError(
            f"No weight makes the neuron fire at {self._neuron.target_rate:g} Hz. Lower "
            "inputs.inhibition or neuron.target_rate, or give parameters.w_e."
        )
