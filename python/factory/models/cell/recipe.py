"""The keys of a cell recipe."""

from pathlib import Path
from typing import Annotated, Any, Self
from zlib import crc32

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    model_validator,
)

from factory.cells.formats.registry import files_of_cells
from factory.cells.spec import Address, CellParameter, CellSpec, Conductances
from factory.cells.synapses import REGION, Synapses
from factory.models.cell.stimuli import Stimulus, one_for_each_sweep
from factory.recipe.schema import MAX_PARAMETERS, InputFiles, Name, OneOrMore, Recipe, Table
from factory.support.errors import suggest

LEAST_SERIES_MOHM = 0.001

Coordinate = Annotated[float, Field(ge=-(10**7), le=10**7)]
Vector = tuple[Coordinate, Coordinate, Coordinate]


class RecordedSites(Table):
    sites: OneOrMore[str] = Field(default_factory=lambda: ["soma"])
    window: tuple[NonNegativeFloat, PositiveFloat] | None = None  # ms
    downsample: Annotated[int, Field(ge=1, le=10_000)] = 1
    step: Annotated[float, Field(ge=0.001, le=10)] | None = None  # mV, of the stored voltage
    predictor: bool = False
    contacts: list[Vector] = Field(default_factory=list, max_length=4096)  # µm from the soma
    contact_radius: Annotated[float, Field(ge=0, le=10**4)] = 0.0  # µm
    contact_normal: Vector = (0.0, 0.0, 1.0)
    conductivity: Annotated[float, Field(ge=0.01, le=100)] = 0.3  # S/m

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.window and self.window[0] >= self.window[1]:
            raise ValueError("the window is inverted or empty: give [start, stop] in ms")
        if len(set(self.sites)) < len(self.sites):
            raise ValueError("a site is listed twice")
        if not any(self.contact_normal):
            raise ValueError("contact_normal is the way that the contacts face, so not [0, 0, 0]")
        return self


class Electrode(Table):
    """The pipette through which the first site, or a voltage clamp's current, is recorded."""

    bridge: Annotated[float, Field(ge=-1000, le=1000)] = 0.0  # MΩ left uncompensated
    tau: Annotated[float, Field(ge=0, le=1000)] = 0.0  # ms, of a first-order low-pass filter
    # MΩ, of a voltage clamp. The default is that of NEURON's SEClamp.
    series_resistance: Annotated[float, Field(ge=LEAST_SERIES_MOHM, le=10**4)] = 1.0


class SpikeRule(Table):
    """Bounds on the number of spikes at the first recording site."""

    start: NonNegativeFloat = 0.0  # ms
    stop: PositiveFloat | None = None  # ms
    min: NonNegativeInt = 0
    max: NonNegativeInt | None = None
    stimulus: Name | None = None  # by default, the sum over all of them

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise ValueError("the range is inverted or empty: stop must come after start")
        if self.max is not None and self.max < self.min:
            raise ValueError("the range is inverted: min is above max")
        return self


class Accept(Table):
    threshold: float = -10.0  # mV
    spikes: list[SpikeRule] = Field(default_factory=list)


class CellRecipe(Recipe):
    dt: PositiveFloat = 0.025  # ms
    cell: CellSpec = Field(default={}, validate_default=True)
    stimulus: Annotated[list[Stimulus], Field(min_length=1), BeforeValidator(one_for_each_sweep)]
    settle: Annotated[float, Field(ge=0, le=10**5)] = 0.0  # ms of holding, before time 0
    synapses: dict[Name, Synapses] = Field(default_factory=dict, max_length=100)
    record: RecordedSites = RecordedSites()
    electrode: Electrode | None = None
    accept: Accept = Accept()
    parameters: dict[Name, CellParameter] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    conductances: Conductances | None = None

    @property
    def stimulus_names(self) -> list[str]:
        return [item.name or f"{item.kind}{index}" for index, item in enumerate(self.stimulus)]

    @property
    def voltage_clamp(self) -> bool:
        return self.stimulus[0].clamp == "voltage"

    def content(self, changed_only: bool = False) -> dict[str, Any]:
        """A file that is cleaned unasked shows in the model's hashes, so here `clean` is false."""
        keys = super().content(changed_only)
        for item in keys["stimulus"]:
            if "file" in item and not item.get("clean"):
                item.pop("clean", None)
                item |= {} if changed_only else {"clean": False}
        return keys

    def files_behind(self, path: Path) -> InputFiles:
        if path in (*(self.cell.path or ()), *self.cell.load, self.cell.mechanisms):
            return files_of_cells(path, self.cell)
        if path.is_dir():  # an argument of a template
            return InputFiles(
                path.parent, [file for file in sorted(path.iterdir()) if file.is_file()]
            )
        return super().files_behind(path)

    @model_validator(mode="before")
    @classmethod
    def _complete_synapses(cls, keys: Any) -> Any:
        groups = keys.get("synapses") if isinstance(keys, dict) else None
        if not groups or not isinstance(groups, dict):
            return keys
        # With one default seed for all, excitation and inhibition would get the same trains.
        seeded = {
            name: {"seed": crc32(str(name).encode())} | own if isinstance(own, dict) else own
            for name, own in groups.items()
        }
        return {"stimulus": {"kind": "step", "amplitude": 0.0}} | keys | {"synapses": seeded}

    @model_validator(mode="after")
    def _check_synapses(self) -> Self:
        if self.synapses and self.cell.kind == "izhikevich":
            raise ValueError("synapses: Izhikevich's model has no membrane to put them on")
        for name, group in self.synapses.items():
            # Where the two cross, NEURON would shorten the rise without a word.
            rise_ms, decay_ms = (self._span(name, group, key) for key in ("tau_rise", "tau_decay"))
            if min(rise_ms) <= 0 or max(rise_ms) >= min(decay_ms):
                raise ValueError(
                    f"synapses.{name}: tau_rise ({min(rise_ms):g} to {max(rise_ms):g} ms) must "
                    f"stay above 0 and under tau_decay (from {min(decay_ms):g} ms). Narrow them"
                )
        return self

    def _span(self, name: str, group: Synapses, key: str) -> list[float]:
        """Return the values that a group's key takes at the corners of the prior."""
        values, address = [getattr(group, key)], str(Address(REGION, name, key))
        for rule in self.parameters.values():
            if address in rule.targets:
                values = [rule.applied(own, end) for own in values for end in (rule.low, rule.high)]
        return values

    @model_validator(mode="after")
    def _check_clamp(self) -> Self:
        if len({item.clamp for item in self.stimulus}) > 1:
            raise ValueError(
                "stimulus: some are in voltage clamp and some in current clamp. Give them all the "
                "same clamp, or write two recipes"
            )
        if self.voltage_clamp and self.cell.kind == "izhikevich":
            raise ValueError(
                "stimulus.clamp: Izhikevich's model has no membrane for a voltage clamp to hold. "
                "Choose a cell with conductances"
            )
        return self

    @model_validator(mode="after")
    def _check_reduction(self) -> Self:
        if self.cell.reduce and self.voltage_clamp:
            raise ValueError(
                "cell.reduce is a tolerance on the voltage, which a voltage clamp holds. Remove it"
            )
        if self.cell.reduce and self.record.contacts:
            raise ValueError(
                "cell.reduce merges compartments that lie far apart, and record.contacts needs "
                "each in its place. Remove one of the two"
            )
        return self

    def exact(self) -> Self:
        if not self.cell.reduce:
            return self
        return self.model_copy(update={"cell": self.cell.model_copy(update={"reduce": None})})

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = self.stimulus_names
        if len(set(names)) < len(names):
            raise ValueError("stimulus: two stimuli have the same name")
        for rule in self.accept.spikes:
            if rule.stimulus and rule.stimulus not in names:
                raise ValueError(
                    f"accept.spikes: no stimulus is called '{rule.stimulus}'. "
                    f"{suggest(rule.stimulus, names)}"
                )
        return self
