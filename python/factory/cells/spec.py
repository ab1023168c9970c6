"""The recipe keys that choose a cell and address its properties."""

import ast
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    model_validator,
)

from factory.recipe.schema import Argument, InputPath, Name, OneOrMore, Prior, Range, Table, as_list

BuiltIn = Literal["izhikevich", "ball-and-stick", "two-dendrite", "mainen", "generic", "passive"]
Mode = Literal["set", "scale", "reciprocal"]

_KINDS_WITH_KEY = {
    "morphology": ("mainen", "generic", "passive"),
    "morphology_seed": ("mainen",),
    "spines": ("mainen",),
    "area": ("generic", "passive"),
    "spine_factor": ("generic", "passive"),
    "spine_distance": ("generic", "passive"),
}
KEYS_OF_SCRIPTS = ("load", "arguments", "setup", "until")
_KEYS_OF_FILES = ("axon", "mechanisms", "template", *KEYS_OF_SCRIPTS, "init", "electrodes")
_REDUCTION_MV = 0.002, 20
_ADDRESS = re.compile(r"([A-Za-z_]\w*(?:\[\d+\])?)\.(?:([A-Za-z_]\w*)\.)?([A-Za-z_]\w*)")


def parse_call(text: str) -> tuple[str, list[ast.expr]]:
    """Split `name` or `name(1, "a", other)` into name and arguments, without running it."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        function, arguments = (call.func, call.args) if isinstance(call, ast.Call) else (call, [])
        for argument in arguments:
            if not isinstance(argument, ast.Name):
                ast.literal_eval(argument)
        if isinstance(function, ast.Name) and not getattr(call, "keywords", None):
            return function.id, arguments
    except (SyntaxError, ValueError):
        pass
    raise ValueError(f"'{text}' is not one call. Write it as build() or as build(2, \"fast\")")


def _check_call(text: str) -> str:
    parse_call(text)
    return text


def _check_tolerance(tolerance_mv: float) -> float:
    low_mv, high_mv = _REDUCTION_MV
    if not low_mv <= tolerance_mv <= high_mv:
        raise ValueError(
            f"the tolerance must be from {low_mv:g} to {high_mv:g} mV: a finer one cannot be met, "
            "since the engines' own rounding comes near it. Remove the key for the whole cell"
        )
    return tolerance_mv


def _as_arguments(value: Any) -> Any:
    return value if isinstance(value, dict) else as_list(value)


class CellSpec(Table):
    kind: BuiltIn | None = None
    path: OneOrMore[InputPath] | None = None
    celsius: Annotated[float, Field(gt=-273, lt=100)] | None = None
    v_init: Annotated[float, Field(ge=-1000, le=1000)] | None = None  # mV
    morphology: InputPath | None = None
    reduce: Annotated[float, AfterValidator(_check_tolerance)] | None = None  # mV RMS
    # The generic and passive cells
    area: Annotated[float, Field(ge=10, le=10**7)] | None = None  # µm², without a morphology
    spine_factor: Annotated[float, Field(ge=1, le=100)] = 1.0
    spine_distance: Annotated[float, Field(ge=0)] = 60.0  # µm of path from the soma
    # The Mainen-Sejnowski cell
    morphology_seed: Annotated[NonNegativeInt, Field(lt=2**32)] = 0
    spines: Literal["as-run", "exact", "none"] = "as-run"
    # Blue Brain packages may keep their "full" axon, and Allen's all-active ones get a "thin" stub
    axon: Literal["stub", "full", "thin"] = "stub"
    # A user's model
    mechanisms: InputPath | None = None
    template: Name | None = None
    load: Annotated[list[InputPath], BeforeValidator(as_list)] = Field(default_factory=list)
    arguments: Annotated[list[Argument] | dict[Name, Argument], BeforeValidator(_as_arguments)] = (
        Field(default_factory=list)
    )
    setup: Annotated[str, AfterValidator(_check_call)] | None = None
    until: Annotated[str, Field(pattern=r"^\S.*$")] | None = None  # the start of a line
    init: Literal["own", "plain"] = "own"
    electrodes: Literal["off", "keep"] = "off"

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        if self.kind and self.path:
            raise ValueError(
                f'kind = "{self.kind}" and path both name a cell. For a cell from a file, '
                "remove kind, or start from the preset bbp."
            )
        if not self.kind and not self.path:
            raise ValueError(
                "no cell is named. Give cell.path (a Blue Brain package, or a hoc or Python "
                'file), as in `overrides={"cell.path": "L5_TTPC1_cADpyr232_1"}`, or a built-in '
                "cell.kind."
            )
        changed = self.model_dump(exclude_defaults=True)
        for key, kinds in _KINDS_WITH_KEY.items():
            if key in changed and self.kind not in kinds and (self.kind or key != "morphology"):
                named = " or ".join(f'"{kind}"' for kind in kinds)
                raise ValueError(f"{key} applies only to kind = {named}")
        if self.area and self.morphology:
            raise ValueError("area and morphology both give the cell's size: remove one")
        if self.spine_factor != 1 and not self.morphology:
            raise ValueError("spine_factor needs a morphology")
        for key in _KEYS_OF_FILES:
            if key in changed and self.kind:
                raise ValueError(f"{key} applies only to a cell from cell.path")
        return self


@dataclass(frozen=True)
class Address:
    """`REGION.MECHANISM.NAME`, or `REGION.NAME` for cm, Ra and the ions' variables."""

    region: str
    mechanism: str | None
    name: str

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _ADDRESS.fullmatch(text.strip())
        if not match:
            raise ValueError(
                f"'{text}' is not an address. Write REGION.MECHANISM.NAME, as in soma.hh.gnabar, "
                "or REGION.NAME, as in all.cm"
            )
        return cls(*match.groups())

    def __str__(self) -> str:
        return ".".join(part for part in (self.region, self.mechanism, self.name) if part)


class CellParameter(Prior):
    """One column of a dataset. Several targets are tied to the same value."""

    targets: OneOrMore[Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))]]
    mode: Mode = "set"
    factor: float = 1.0  # from the parameter's units to the model's

    @model_validator(mode="after")
    def _check_mode(self) -> Self:
        if self.factor == 0:
            raise ValueError("a factor of 0 would leave the parameter without effect")
        if self.mode == "reciprocal" and self.low <= 0 <= self.high:
            raise ValueError('mode = "reciprocal" needs a range that does not include 0')
        return self

    def applied(self, own: Any, value: Any) -> Any:
        """Return a target's new value, given its `own` as a number, array or expression."""
        if self.mode == "reciprocal":
            return self.factor / value
        return self.factor * value * own if self.mode == "scale" else self.factor * value

    def neutral(self, own: float) -> float:
        """Return the value that leaves a target at its `own`."""
        if self.mode == "reciprocal":
            return self.factor / own if own else self.high
        return own / self.factor if self.mode == "set" else 1 / self.factor


@dataclass(frozen=True)
class Density:
    """A maximal conductance that a region has."""

    address: str
    value: float  # in the region's first segment
    units: str


@dataclass(frozen=True)
class HocCell:
    """A built cell as the text of a hoc template."""

    text: str
    sites: dict[str, Any]  # each is a place in the template's list `all`, and a position
    left_out: list[str]  # what the cell has and the text lacks


class Conductances(Range):
    """Vary each channel density that the cell has, by a factor on the cell's own value."""

    low: Annotated[float, Field(ge=0)] = 0.1
    high: float = 10.0
    prior: Literal["uniform", "log-uniform"] = "log-uniform"
    gradients: Literal["scale", "erase"] = "scale"
    leak: bool = False
    exclude: list[str] = Field(default_factory=list)
    unreported: list[str] = Field(default_factory=list)
    # For each density to vary, the least and the most that the cells on one scale have of it.
    shared: dict[Name, tuple[PositiveFloat, PositiveFloat]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_shared(self) -> Self:
        for name, (least, most) in self.shared.items():
            if least > most:
                raise ValueError(f"shared.{name} is inverted: give [least, most]")
        return self
