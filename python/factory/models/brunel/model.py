"""The network and its LFP, behind the model interface."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from factory.engines.registry import own_kernel_engine
from factory.models.brunel.circuit import BinnedSpikes, Point, run_network, sample_of
from factory.models.brunel.kernels import ZERO_LAG, cell_responses, population_kernels
from factory.models.brunel.passive_cells import POPULATIONS, find_shapes
from factory.models.brunel.recipe import SAMPLE_MS, VARIABLE_KEYS, BrunelRecipe
from factory.models.brunel.statistics import CV_NEURONS, mean_correlation, mean_cv, spectral_entropy
from factory.models.interface import (
    Batch,
    Constant,
    Design,
    Model,
    Parameter,
    Rows,
    Signal,
    Status,
    parameter_of,
)
from factory.models.protocols import Raster
from factory.signals import convolve_kernels
from factory.support.errors import FactoryError
from factory.support.files import sha256

# One spike of the weakest synapses still moves the LFP by many steps.
_STEP_MV, _LIMIT_MV = 2**-23, 200.0
_STEP_HZ, _LIMIT_HZ = 2**-7, 10_000.0
_UNITS = {"eta": "1", "g": "1", "J": "mV"} | {key: own[1] for key, own in VARIABLE_KEYS.items()}
_SUMMARIES = ("rate", "cv", "correlation", "lfp_std", "lfp_entropy")
_RASTER_NEURONS, _RASTER_MS = 100, 300


class BrunelModel(Model):
    runs_in_process = True

    def __init__(self, recipe: BrunelRecipe, engine: str) -> None:
        self.engine = own_kernel_engine(engine, "The network")
        self._recipe, lfp, parameters = recipe, recipe.lfp, _parameters(recipe)
        self._sizes = np.array([recipe.network.excitatory, recipe.network.inhibitory])
        self._samples = int(recipe.duration / SAMPLE_MS) + 1
        self._first, notes = math.ceil(recipe.record.start / SAMPLE_MS), []
        if self._first > self._samples - 2:
            self._first = 0
            notes.append("record.start lies beyond the run, so the whole run is stored.")
        shapes, hashes = find_shapes(lfp), {}
        for key in (f"{population}_morphology" for population in POPULATIONS):
            if path := getattr(lfp, key):
                hashes[f"lfp.{key}"] = sha256(path)
            else:
                notes.append(
                    f"The {key.replace('_', ' ')} is synthetic, grown from seed "
                    f"{lfp.morphology_seed} to the size of the published one. Set lfp.{key} to "
                    "use a real one."
                )
        if not lfp.excitatory_morphology and lfp.morphology_version == 1:
            notes.append(
                "With lfp.morphology_version = 1, the inhibitory kernels are up to 3.5 times the "
                "published cells'. Set it to 2 for a new dataset."
            )
        self._responses_mv = cell_responses(lfp, shapes, hashes)
        self._kernels = population_kernels(self._responses_mv, recipe.network, lfp)
        timing = {"units": "mV", "dt_ms": SAMPLE_MS, "t0_ms": -ZERO_LAG * SAMPLE_MS}
        self.constants = {"lfp_kernel": Constant(self._kernels, timing)}

        contacts = tuple(f"ch{number + 1}" for number in range(len(lfp.contacts)))
        span = self._samples - self._first, SAMPLE_MS, self._first * SAMPLE_MS
        signals = (
            Signal("lfp", "mV", contacts, *span, _STEP_MV, _LIMIT_MV, 1e-5, "ongoing"),
            Signal("rate", "Hz", ("E", "I"), *span, _STEP_HZ, _LIMIT_HZ, 0.01, "ongoing"),
        )
        self.design = Design(
            parameters, signals, dict.fromkeys(_SUMMARIES, 1), variant_column="network",
            variants=("brunel",), hashes=hashes, notes=tuple(notes),
        )  # fmt: skip

    def simulate(self, rows: Rows) -> Batch:
        batch, recipe = Batch.empty(self.design, len(rows)), self._recipe
        watched, start_ms = sample_of(recipe.network, CV_NEURONS), self._first * SAMPLE_MS
        for row in range(len(rows)):
            activity, lfp_mv, rate_hz = self._run(rows[[row]], self._samples, watched)
            lfp_mv, rate_hz = lfp_mv[:, self._first :], rate_hz[:, self._first :]
            if np.abs(lfp_mv).max() > _LIMIT_MV:
                batch.flag(row, Status.FAILED, f"diverged: the LFP is beyond {_LIMIT_MV:g} mV")
                continue
            batch.signals["lfp"][row], batch.signals["rate"][row] = lfp_mv, rate_hz
            spikes = activity.spikes.after(start_ms)
            mean_hz = float(np.average(rate_hz.mean(axis=1), weights=self._sizes))
            silent = not mean_hz or mean_hz < recipe.accept.min_rate
            found = (
                mean_hz,
                mean_cv(spikes),
                mean_correlation(spikes, watched, start_ms, recipe.duration),
                lfp_mv[0].std(),
                np.nan if silent else spectral_entropy(lfp_mv[0], SAMPLE_MS),
            )
            for name, value in zip(_SUMMARIES, found, strict=True):
                batch.summaries[name][row] = value
            if silent:
                reason = f"silent: the mean rate is not above {recipe.accept.min_rate:g} Hz"
                batch.flag(row, Status.REJECTED, reason)
        return batch

    def simulate_whole(self, row: Rows) -> list[tuple[Signal, np.ndarray]]:
        _, *values = self._run(row, self._samples, np.zeros(0, int))
        whole = (replace(s, samples=self._samples, t0_ms=0.0) for s in self.design.signals)
        return list(zip(whole, values, strict=True))

    def raster(self, row: Rows) -> Raster:
        samples = min(self._samples, self._first + _RASTER_MS)
        spikes = self._run(row, samples, sample_of(self._recipe.network, _RASTER_NEURONS))[0].spikes
        return spikes.after(self._first * SAMPLE_MS)

    def _run(
        self, row: Rows, samples: int, watched: np.ndarray
    ) -> tuple[BinnedSpikes, np.ndarray, np.ndarray]:
        """Return the spikes, the LFP in mV and the populations' rates in Hz."""
        recipe, point = _circuit(self._recipe, self.design.parameters, row.values[0])
        seed, kernels = int(row.seeds[0]), self._kernels
        if recipe.lfp != self._recipe.lfp:
            kernels = population_kernels(self._responses_mv, recipe.network, recipe.lfp)
        activity = run_network(recipe.network, recipe.spread, point, seed, samples, watched)
        weighted = activity.counts * point.j_mv * np.array([[1], [point.g]])
        lfp_mv = convolve_kernels(weighted, kernels, ZERO_LAG)
        return activity, lfp_mv, activity.counts / self._sizes[:, None] * 1000 / SAMPLE_MS


def _parameters(recipe: BrunelRecipe) -> tuple[Parameter, ...]:
    parameters = tuple(
        parameter_of(name, prior, _UNITS[name]) for name, prior in recipe.parameters if prior
    )
    for corner in product(*((parameter.low, parameter.high) for parameter in parameters)):
        _circuit(recipe, parameters, corner)
    return parameters


def _circuit(
    recipe: BrunelRecipe, parameters: tuple[Parameter, ...], values: Iterable[float]
) -> tuple[BrunelRecipe, Point]:
    """Apply one row's values to the recipe, and refuse a circuit that cannot be run."""
    named = {parameter.name: value for parameter, value in zip(parameters, values, strict=True)}
    recipe, point = recipe.at(named), Point(named["eta"], named["g"], named["J"])
    if obstacle := point.obstacle(recipe.network):
        raise FactoryError(f"parameters: {obstacle}.")
    return recipe, point
