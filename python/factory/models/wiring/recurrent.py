"""The recurrent network of Fiers (2024): Izhikevich neurons, as its code has them."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from factory import _core
from factory.engines.point_neurons import DT_MS
from factory.models.interface import parameter_of
from factory.models.wiring.imaged import ImagedModel, ImagedRecipe, WiringRun
from factory.recipe.schema import Prior, Table
from factory.signals.trains import Trains
from factory.support.errors import FactoryError
from factory.support.randomness import stream

MAX_NEURONS = 10_000
# From excitatory and from inhibitory neurons, onto each kind.
_FACTORS = {"1144": np.array([[1, 1], [-4, -4]]), "roxin": np.array([[1, 18], [-36, -31]]) / 6}
_MOST_MEAN_HZ = 50  # a row has room for this mean rate; more is runaway firing

Count = Annotated[int, Field(ge=0, le=MAX_NEURONS)]


class RecurrentCircuit(Table):
    excitatory: Count = 800
    inhibitory: Count = 200
    probability: Annotated[float, Field(ge=0, le=1)] = 0.04
    weights: Literal["1144", "roxin"] = "1144"
    delay: Annotated[float, Field(ge=0, le=1000)] = 10.0  # ms
    current: Annotated[float, Field(ge=-1000, le=1000)] = 50.0  # pA, depolarising
    noise: Annotated[float, Field(ge=0, le=10_000)] = 500.0  # pA, new in every step

    @model_validator(mode="before")
    @classmethod
    def _name_the_weights(cls, keys: object) -> object:
        """An override of network.weights with 1144 gives a number."""
        if isinstance(keys, dict) and "weights" in keys:
            return keys | {"weights": str(keys["weights"]).lower()}
        return keys


class RecordedNeurons(Table):
    excitatory: Count = 40
    inhibitory: Count = 10


class RecurrentPriors(Table):
    weight: Prior


class RecurrentRecipe(ImagedRecipe):
    network: RecurrentCircuit = RecurrentCircuit()
    record: RecordedNeurons = RecordedNeurons()
    parameters: RecurrentPriors

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        network, record = self.network, self.record
        if network.excitatory + network.inhibitory > MAX_NEURONS:
            raise ValueError(f"the network is over the limit of {MAX_NEURONS:,} neurons")
        if (
            record.excitatory > network.excitatory
            or record.inhibitory > network.inhibitory
            or not record.excitatory + record.inhibitory
        ):
            raise ValueError("record needs at least one neuron, and no more than the network has")
        return self


class RecurrentModel(ImagedModel):
    def __init__(self, recipe: RecurrentRecipe, engine: str) -> None:
        network, record = recipe.network, recipe.record
        self._network, self._neurons = network, network.excitatory + network.inhibitory
        recorded = np.r_[: record.excitatory, network.excitatory + np.arange(record.inhibitory)]
        super().__init__(
            recipe, engine, (parameter_of("weight", recipe.parameters.weight, "nS"),), "izhikevich",
            recorded, (self._neurons, self._neurons), self._neurons * _MOST_MEAN_HZ, step_mv=2**-7,
        )  # fmt: skip

    def run(self, values: np.ndarray, seed: int) -> WiringRun:
        network, count, random = self._network, self._neurons, stream(seed, 0)
        if values[0] < 0:
            raise FactoryError("weight must not be negative.")
        connected = random.uniform(size=(count, count)) < network.probability
        np.fill_diagonal(connected, False)
        source, target = np.nonzero(connected)
        kind = (np.arange(count) >= network.excitatory).astype(int)
        weights_ns = np.zeros((count, count), np.float32)
        weights_ns[source, target] = (
            values[0]
            * random.lognormal(-0.5, 1, len(source))  # whose mean is 1
            * _FACTORS[network.weights][kind[source], kind[target]]
        )
        voltages_mv, neuron, step = _core.run_recurrent(
            weights_ns, self.recorded, round(network.delay / DT_MS), network.current, network.noise,
            self.steps, self.most_spikes, seed,
        )  # fmt: skip
        return WiringRun(voltages_mv, Trains.of_spikes(neuron, step, count, DT_MS), weights_ns.T)


RECIPE, prepare = RecurrentRecipe, RecurrentModel
