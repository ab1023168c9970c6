"""The recipe keys of synaptic input, and the spike times that they stand for."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from factory.recipe.schema import InputPath, OneOrMore, Table
from factory.recordings.spike_files import read_spike_times
from factory.support.errors import FactoryError
from factory.support.randomness import stream

REGION = "synapses"  # of an address such as synapses.ampa.weight
MAX_SYNAPSES, MAX_SPIKES = 100_000, 10_000_000  # in a group, and in one run of it
# The keys that a parameter may vary, under the names that NEURON's Exp2Syn has for them.
VARIABLES = {"weight": "weight", "tau_rise": "tau1", "tau_decay": "tau2", "reversal": "e"}

# Poisson trains are drawn this long at a time, so that a longer run begins as a shorter one does.
_BLOCK_MS = 1000.0
PLACES_STREAM, _TRAINS_STREAM = 0, 1


class Synapses(Table):
    """A group of like synapses, whose conductance is a difference of two exponentials."""

    sites: OneOrMore[str] | None = None  # taken in turn
    region: str | None = None  # or at random over its membrane
    count: Annotated[int, Field(ge=1, le=MAX_SYNAPSES)] | None = None
    weight: NonNegativeFloat  # µS, at the peak
    tau_rise: Annotated[float, Field(ge=1e-6)] = 0.2  # ms
    tau_decay: PositiveFloat = 2.0  # ms
    reversal: Annotated[float, Field(ge=-1000, le=1000)] = 0.0  # mV
    # What drives them is one of these three.
    rate: Annotated[float, Field(gt=0, le=10**5)] | None = None  # Hz, of each one's Poisson train
    times: OneOrMore[NonNegativeFloat] | None = None  # ms, at all of them together
    file: InputPath | None = None  # a train for each
    start: NonNegativeFloat = 0.0  # ms
    stop: PositiveFloat | None = None  # ms
    seed: Annotated[NonNegativeInt, Field(lt=2**32)] = 0
    trains: Literal["same", "each-row"] = "same"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sites is None) == (self.region is None):
            raise ValueError('give either sites, such as ["dend[3](0.5)"], or a region')
        if sum(drive is not None for drive in (self.rate, self.times, self.file)) != 1:
            raise ValueError("give one of rate (Hz), times (ms) and file, to drive the synapses")
        if self.tau_rise >= self.tau_decay:
            raise ValueError(
                f"tau_rise ({self.tau_rise:g} ms) must be under tau_decay ({self.tau_decay:g} ms)"
            )
        if self.stop is not None and self.stop <= self.start:
            raise ValueError(f"stop ({self.stop:g} ms) must come after start ({self.start:g} ms)")
        if self.trains == "each-row" and self.rate is None:
            raise ValueError('trains = "each-row" draws Poisson trains, so it needs a rate')
        return self

    @property
    def size(self) -> int:
        if not self.file:
            return self.count or len(self.sites or [None])
        units = len(self._trains_in_file)
        if units > MAX_SYNAPSES or self.count not in (None, units):
            raise FactoryError(
                f"{self.file} has {units:,} trains, and each drives one synapse. Leave count out, "
                f"and keep to {MAX_SYNAPSES:,} trains."
            )
        return units

    def spikes(self, row_seed: int, until_ms: float) -> tuple[np.ndarray, np.ndarray]:
        """Return which synapse each spike reaches, and when, in ms from time 0."""
        stop_ms = min(until_ms, self.stop or until_ms)
        if self.rate is not None:
            synapse, time_ms = self._poisson(row_seed, stop_ms)
        else:
            self._refuse_many(self.size * len(self.times or ()))
            trains = self._trains_in_file if self.file else [np.array(self.times)] * self.size
            synapse = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
            time_ms = np.concatenate(trains)
        within = (time_ms >= self.start) & (time_ms < stop_ms)
        return synapse[within], time_ms[within]

    @cached_property
    def _trains_in_file(self) -> list[np.ndarray]:
        assert self.file
        if not (trains := read_spike_times(self.file)):
            raise FactoryError(f"{self.file} holds no spike. Give it a line for each.")
        return list(trains.values())

    def _poisson(self, row_seed: int, stop_ms: float) -> tuple[np.ndarray, np.ndarray]:
        assert self.rate
        per_ms = self.size * self.rate / 1000
        self._refuse_many(per_ms * (stop_ms - self.start))
        of_the_row = [row_seed] if self.trains == "each-row" else []
        synapses, times_ms = [np.zeros(0, int)], [np.zeros(0)]
        for block, first_ms in enumerate(np.arange(self.start, stop_ms, _BLOCK_MS)):
            rng = stream(self.seed, _TRAINS_STREAM, block, *of_the_row)
            spikes = rng.poisson(per_ms * _BLOCK_MS)
            synapses.append(rng.randint(self.size, size=spikes))
            times_ms.append(first_ms + _BLOCK_MS * rng.random_sample(spikes))
        return np.concatenate(synapses), np.concatenate(times_ms)

    def _refuse_many(self, spikes: float) -> None:
        if max(spikes, self.size * (self.rate or 0) * _BLOCK_MS / 1000) > MAX_SPIKES:
            raise FactoryError(
                f"A group of {self.size:,} synapses would get over {MAX_SPIKES:,} spikes in a run "
                "or in a second. Lower its count or its rate, which is in Hz for each synapse."
            )
