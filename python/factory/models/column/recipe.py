"""The keys of a column's recipe."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from factory.cells.formats.registry import files_of_cells
from factory.cells.spec import CellSpec
from factory.models.column.anatomy import CLASSES
from factory.models.column.tuned import tuned_weights
from factory.recipe.schema import InputFiles, InputPath, Prior, Recipe, Table
from factory.support.errors import suggest

MAX_DURATION_MS, MAX_CONTACTS, MAX_RATE_HZ = 600_000, 1024, 200

Rate = Annotated[float, Field(ge=0, le=MAX_RATE_HZ)]  # Hz
Weight = Annotated[float, Field(ge=0, le=100)]  # nS
Time = Annotated[float, Field(ge=0, le=MAX_DURATION_MS)]  # ms
Place = Annotated[float, Field(ge=-(10**5), le=10**5)]  # µm


class ColumnKeys(Table):
    fraction: Annotated[float, Field(gt=0, le=1)] = 0.02
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    file: InputPath | None = None


class Cells(Table):
    path: InputPath | None = None
    missing: Literal["refuse", "grow"] = "refuse"
    grown: Literal["by-layer", "by-m-type"] = "by-m-type"
    # Cells that draw a package as one. With 0, each draws by itself, whatever the e-types.
    copies: Annotated[int, Field(ge=0, le=10**5)] = 16
    below_pia: bool = True  # for packages; a grown cell always is
    axon_down: bool = True  # a package does not say where its axon's stub lies
    reduce: Annotated[float, Field(gt=0, le=10)] | None = None  # mV

    @property
    def spec(self) -> CellSpec:
        return CellSpec(path=self.path)  # type: ignore[arg-type]


class ThalamicStimulus(Table):
    onset: Annotated[Time, Field(ge=10)] = 200.0
    period: Annotated[Time, Field(ge=100)] = 1000.0
    length: Annotated[Time, Field(ge=5)] = 50.0
    ramp: Time = 5.0
    baseline_rate: Rate = 1.0
    background_rate: Rate = 7.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 2 * self.ramp <= self.length <= self.period / 2:
            raise ValueError("length must hold both ramps, and be at most half of period")
        return self


class SynapseSites(Table):
    sites: Literal["area", "proximal"] = "area"
    thalamic_layers: bool = True


class Weights(Table):
    """Mean peak conductances of one synapse."""

    recurrent: Weight = 0.06
    thalamic: Weight = 0.05  # twice this on an inhibitory cell
    background_inhibitory: Weight = 0.2
    background: dict[str, Weight]  # the excitatory ones, by the class that they are on
    on_packages: dict[str, Weight]  # factors on those, by class
    spread: Annotated[float, Field(ge=0, le=10)] = 0.4  # deviation over mean

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, table in (("background", self.background), ("on_packages", self.on_packages)):
            for name in table.keys() - CLASSES:
                raise ValueError(f"{key} has no class '{name}'. {suggest(name, CLASSES)}")
        return self


class Opsin(Table):
    """The soma's conductance at a drive of 1 and of -1, in µS for each cm² of the whole cell."""

    excitatory: Annotated[float, Field(ge=0, le=10**4)] = 30.0
    inhibitory: Annotated[float, Field(ge=0, le=10**4)] = 300.0


class RecordedFields(Table):
    radius: Annotated[float, Field(ge=0, le=10**4)] = 20.0  # µm, of the discs on the surface
    height: Annotated[float, Field(ge=0, le=10**4)] = 1.0  # µm above the pia
    conductivity: Annotated[float, Field(ge=0.01, le=100)] = 0.3  # S/m
    grid: tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]] = (0, 0)  # more discs
    pitch: Annotated[float, Field(gt=0, le=10**4)] = 200.0  # µm
    contacts: list[tuple[Place, Place, Place]] = Field(default_factory=list)  # x, y and depth
    laminar: Annotated[int, Field(ge=0)] = 0  # more contacts, evenly through the column's depth
    laminar_offset: Place = 300.0  # from the axis
    axons: bool = True  # whether their currents count

    @property
    def probes(self) -> int:
        return self.grid[0] * self.grid[1] + len(self.contacts) + self.laminar

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.probes > MAX_CONTACTS:
            raise ValueError(f"{self.probes:,} contacts are over the limit of {MAX_CONTACTS:,}")
        return self


class ColumnPriors(Table):
    thalamic_rate: Prior
    drive_L1: Prior
    drive_L23: Prior
    drive_L4: Prior
    drive_L5: Prior
    drive_L6: Prior


class ColumnRecipe(Recipe):
    duration: Annotated[Time, Field(ge=20)] = 1000.0
    column: ColumnKeys = ColumnKeys()
    cell: Cells = Cells()
    stimulus: ThalamicStimulus = ThalamicStimulus()
    synapses: SynapseSites = SynapseSites()
    weights: Weights
    opsin: Opsin = Opsin()
    record: RecordedFields = RecordedFields()
    parameters: ColumnPriors

    @model_validator(mode="before")
    @classmethod
    def _add_tuned_weights(cls, keys: Any) -> Any:
        """A class without a stated weight gets the one that was tuned for the recipe's cells."""
        if not isinstance(keys, dict):
            return keys
        cell, weights = keys.get("cell"), keys.get("weights", {})
        if not isinstance(weights, dict):
            return keys
        by_layer = isinstance(cell, dict) and cell.get("grown") == "by-layer"
        for name, tuned in tuned_weights(by_layer).items():
            if isinstance(stated := weights.get(name, {}), dict):
                weights = weights | {name: tuned | stated}
        return keys | {"weights": weights}

    def exact(self) -> Self:
        return self.model_copy(update={"cell": self.cell.model_copy(update={"reduce": None})})

    def files_behind(self, path: Path) -> InputFiles:
        if path == self.cell.path:
            return files_of_cells(path, self.cell.spec)
        return super().files_behind(path)
