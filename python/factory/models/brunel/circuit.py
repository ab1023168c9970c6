"""One run of the point neurons, on the C++ kernel."""

from dataclasses import dataclass

import numpy as np
import scipy

from factory import _core
from factory.models.brunel.recipe import DT_MS, STEPS_PER_SAMPLE, BrunelCircuit, Spread
from factory.models.protocols import Raster

MAX_DRIVE_PER_STEP = 10_000

# A spread value keeps above these, and as far from its mean on the other side (Skaar et al., 2020).
_LEAST_MS, _LEAST_TAU_MS, _LEAST_ABOVE_RESET_MV = 0.2, 2.0, 2.0
_DELAY_QUANTILES = 4096  # a synapse draws its delay from a table of this many


@dataclass(frozen=True)
class Point:
    eta: float  # the external rate, over that which alone would hold V at threshold
    g: float  # inhibitory over excitatory weight
    j_mv: float

    def drive_per_step(self, network: BrunelCircuit) -> float:
        return self.eta * network.threshold / (self.j_mv * network.tau_m) * DT_MS

    def obstacle(self, network: BrunelCircuit) -> str | None:
        if not (self.eta >= 0 and 0 <= self.g <= 1000 and 0 < self.j_mv <= 100):
            return "eta must be from 0, g from 0 to 1000, and J above 0 and up to 100 mV"
        if self.drive_per_step(network) > MAX_DRIVE_PER_STEP:
            return (
                f"eta = {self.eta:g} with J = {self.j_mv:g} mV needs over {MAX_DRIVE_PER_STEP:,} "
                "external spikes in a step. Raise J, which is in mV"
            )
        return None


@dataclass(frozen=True)
class BinnedSpikes:
    counts: np.ndarray  # (2, samples): excitatory and inhibitory spikes, in bins round each ms
    spikes: Raster  # of the recorded neurons


def circuit_of(network: BrunelCircuit, seed: int) -> _core.Circuit:
    inputs = network.excitatory_inputs, network.inhibitory_inputs
    return _core.Circuit(network.excitatory, network.inhibitory, *inputs, seed)


def sample_of(network: BrunelCircuit, most: int) -> np.ndarray:
    """Choose neurons of both populations. All are alike, so even spacing serves as chance."""
    count = min(most, network.neurons)
    return np.arange(count) * network.neurons // count


def run_network(
    network: BrunelCircuit,
    spread: Spread,
    point: Point,
    seed: int,
    samples: int,
    recorded: np.ndarray,
) -> BinnedSpikes:
    start, taus, thresholds, refractories = np.random.default_rng(seed).random((4, network.neurons))
    tau_ms = _spread(network.tau_m, spread.tau_m, _LEAST_TAU_MS, taus)
    least_mv = network.reset + _LEAST_ABOVE_RESET_MV
    quantiles = (np.arange(_DELAY_QUANTILES) + 0.5) / _DELAY_QUANTILES
    mean = point.drive_per_step(network)
    # The chance of more than 0, 1, 2, ... external spikes in a step, until it is negligible.
    tail = scipy.special.pdtrc(np.arange(int(mean + 8 * np.sqrt(mean) + 12)), mean)
    steps = (samples - 1) * STEPS_PER_SAMPLE
    counts, neurons, spike_steps = circuit_of(network, seed).simulate(
        delays=_steps(_spread(network.delay, spread.delay, _LEAST_MS, quantiles)).tolist(),
        v_start_mv=start * network.threshold,
        decay=np.exp(-DT_MS / tau_ms),
        threshold_mv=_spread(network.threshold, spread.threshold, least_mv, thresholds),
        refractory_steps=_steps(
            _spread(network.refractory, spread.refractory, _LEAST_MS, refractories)
        ),
        recorded=np.isin(np.arange(network.neurons), recorded),
        reset_mv=network.reset,
        excitatory_mv=point.j_mv,
        inhibitory_mv=-point.g * point.j_mv,
        drive_tail=tail.tolist(),
        drive_start=int(_steps(np.array(network.delay))),
        steps=steps + STEPS_PER_SAMPLE // 2 - 1,  # to the end of the last bin
    )
    # A spike is stamped with the end of its step.
    counts = np.pad(counts, ((STEPS_PER_SAMPLE // 2 + 1, 0), (0, 0)))
    binned = counts.reshape(samples, STEPS_PER_SAMPLE, 2).sum(axis=1).T
    return BinnedSpikes(binned, Raster(neurons, (spike_steps + 1) * DT_MS))


def _steps(time_ms: np.ndarray) -> np.ndarray:
    """Round to whole steps. A half goes up, even if the division leaves it just below."""
    return np.floor(time_ms / DT_MS + 0.5 + 1e-9).astype(np.int32)


def _spread(mean: float, factor: float, least: float, quantiles: np.ndarray) -> np.ndarray:
    """Return quantiles of a normal that is cut off at `least`, and as far above its mean."""
    if not factor or mean <= least:
        return np.full(len(quantiles), mean)
    cut = scipy.special.ndtr((least - mean) / (factor * mean))
    values = mean + factor * mean * scipy.special.ndtri(cut + (1 - 2 * cut) * quantiles)
    return values.clip(least, 2 * mean - least)
