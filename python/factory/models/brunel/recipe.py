"""The keys of a recipe of Brunel's circuit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from factory.recipe.schema import InputPath, OneOrMore, Prior, Recipe, Table, validate

DT_MS = 0.1
SAMPLE_MS = 1.0
STEPS_PER_SAMPLE = 10
MAX_NEURONS, MAX_SYNAPSES, MAX_DURATION_MS = 100_000, 10**9, 3_600_000
# The keys that may vary from row to row, each with its table and units.
VARIABLE_KEYS = {
    "delay": ("network", "ms"),
    "tau_m": ("network", "ms"),
    "threshold": ("network", "mV"),
    "refractory": ("network", "ms"),
    "tau_s": ("lfp", "ms"),
}

Count = Annotated[int, Field(ge=1)]
Inputs = Annotated[int, Field(ge=0, le=30_000)]
Factor = Annotated[float, Field(ge=0, le=100)]
Depth = Annotated[float, Field(ge=-(10**5), le=10**5)]


class BrunelCircuit(Table):
    excitatory: Count = 10_000
    inhibitory: Count = 2_500
    excitatory_inputs: Inputs = 1000
    inhibitory_inputs: Inputs = 250
    delay: Annotated[float, Field(ge=DT_MS, le=100)] = 1.5  # ms
    tau_m: Annotated[float, Field(ge=1, le=1000)] = 20.0  # ms
    threshold: Annotated[float, Field(gt=0, le=1000)] = 20.0  # mV above rest
    reset: Annotated[float, Field(ge=-1000)] = 10.0  # mV
    refractory: Annotated[float, Field(ge=0, le=100)] = 2.0  # ms

    @property
    def neurons(self) -> int:
        return self.excitatory + self.inhibitory

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reset >= self.threshold:
            raise ValueError("reset must lie below threshold; both are in mV above rest")
        synapses = self.neurons * (self.excitatory_inputs + self.inhibitory_inputs)
        if self.neurons > MAX_NEURONS or synapses > MAX_SYNAPSES:
            raise ValueError(
                f"{self.neurons:,} neurons and {synapses:,} synapses are too many: the limits are "
                f"{MAX_NEURONS:,} and {MAX_SYNAPSES:,}"
            )
        return self


class Spread(Table):
    """Standard deviations, as factors on the network's values."""

    delay: Factor = 0.0
    tau_m: Factor = 0.0
    threshold: Factor = 0.0
    refractory: Factor = 0.0


class Lfp(Table):
    excitatory_morphology: InputPath | None = None
    inhibitory_morphology: InputPath | None = None
    morphology_seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    morphology_version: Literal[1, 2] = 2  # of the synthetic excitatory cell
    contacts: Annotated[OneOrMore[Depth], Field(max_length=128)] = Field(
        default_factory=lambda: [0.0, -100.0, -200.0, -300.0, -400.0, -500.0]
    )  # z in µm, on the axis
    contact_radius: Annotated[float, Field(ge=0, le=10**4)] = 5.0  # µm
    conductivity: Annotated[float, Field(ge=0.01, le=100)] = 0.3  # S/m
    radius: Annotated[float, Field(ge=10, le=10**4)] = 564.19  # µm, of the cylinder of somata
    tau_s: Annotated[float, Field(ge=DT_MS, le=10)] = 5.0  # ms; a longer one outlasts the kernel
    delay: Annotated[float, Field(ge=0, le=20)] = 1.5  # ms


class RecordedSpikes(Table):
    start: NonNegativeFloat = 150.0  # ms


class AcceptedRate(Table):
    min_rate: NonNegativeFloat = 0.01  # Hz


class BrunelPriors(Table):
    eta: Prior
    g: Prior
    J: Prior
    # Each of these, if it is given, takes the place of the key of its name in `VARIABLE_KEYS`.
    delay: Prior | None = None
    tau_m: Prior | None = None
    threshold: Prior | None = None
    refractory: Prior | None = None
    tau_s: Prior | None = None


class BrunelRecipe(Recipe):
    duration: Annotated[PositiveFloat, Field(ge=2, le=MAX_DURATION_MS)] = 3000.0  # ms
    network: BrunelCircuit = BrunelCircuit()
    spread: Spread = Spread()
    lfp: Lfp = Lfp()
    record: RecordedSpikes = RecordedSpikes()
    accept: AcceptedRate = AcceptedRate()
    parameters: BrunelPriors

    def content(self, changed_only: bool = False) -> dict[str, Any]:
        keys = super().content(changed_only)
        if self.lfp.excitatory_morphology:
            keys["lfp"].pop("morphology_version", None)  # it has no effect then
        return keys

    def at(self, values: Mapping[str, float]) -> Self:
        """Return the recipe with a row's values for any of `VARIABLE_KEYS`."""
        recipe = self
        for name, (table, _) in VARIABLE_KEYS.items():
            if name in values:
                keys = getattr(recipe, table).model_copy(update={name: float(values[name])})
                recipe = recipe.model_copy(update={table: keys})
        for changed in (recipe.network, recipe.lfp):
            stated = {name: value for name, value in changed if not isinstance(value, Path)}
            validate(type(changed), stated, Path(), "parameters")
        return recipe


def fix_overridden(keys: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Remove from `keys` each parameter that would take the place of an overridden key.

    So `network.tau_m` fixes the time constant of a recipe that varies it, and is not ignored. A
    parameter that is overridden too stays.
    """
    if not isinstance(parameters := keys.get("parameters"), dict):
        return
    for name, (table, _) in VARIABLE_KEYS.items():
        if _sets(overrides, table, name) and not _sets(overrides, "parameters", name):
            parameters.pop(name, None)


def _sets(overrides: Mapping[str, Any], table: str, name: str) -> bool:
    if isinstance(whole := overrides.get(table), Mapping) and name in whole:
        return True
    return any(key.split(".")[:2] == [table, name] for key, _ in overrides.items())
