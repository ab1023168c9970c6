"""The keys that every recipe has. Each model extends `Recipe` with its own."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PositiveFloat,
    SerializationInfo,
    StringConstraints,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from factory.recipe.source import Override
from factory.support.errors import FactoryError, suggest

MAX_PARAMETERS = 1000

Item = TypeVar("Item")


def _find(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value):
        raise ValueError("expected the path of a file or folder, in quotes")
    folder = Path() if isinstance(value, Override) or not info.context else info.context["folder"]
    path = (folder / Path(value).expanduser()).absolute()
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    return path.resolve()


def _show_path(path: Path, info: SerializationInfo) -> str:
    return info.context(path) if info.context else str(path)


def _file_or_value(value: Any, info: ValidationInfo) -> Any:
    """Take a text with a slash or an ending as the file that it names, if there is one."""
    if isinstance(value, str) and ("/" in value or Path(value).suffix):
        with suppress(ValueError, OSError):
            return _find(value, info)
    return str(value) if isinstance(value, str) else value


def _show_argument(value: Any, info: SerializationInfo) -> Any:
    return _show_path(value, info) if isinstance(value, Path) else value


def as_list(value: Any) -> list:
    return value if isinstance(value, list) else [value]


Argument = Annotated[Any, BeforeValidator(_file_or_value), PlainSerializer(_show_argument)]
InputPath = Annotated[Path, BeforeValidator(_find), PlainSerializer(_show_path)]
OneOrMore = Annotated[list[Item], Field(min_length=1), BeforeValidator(as_list)]
Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z_][A-Za-z0-9_-]*$", max_length=80)]


class Table(BaseModel):
    """A TOML table whose unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, keys: Any) -> Any:
        for key in keys if isinstance(keys, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(key, cls.model_fields)}")
        return keys


class Range(Table):
    low: float
    high: float
    prior: Literal["uniform", "log-uniform"] = "uniform"

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.low > self.high:
            raise ValueError(
                f"the range is inverted: low ({self.low:g}) is above high ({self.high:g}). "
                "Swap them."
            )
        if self.prior == "log-uniform" and self.low <= 0:
            raise ValueError(f"a log-uniform prior needs low above 0, but low is {self.low:g}")
        return self


class Prior(Range):
    base: float | None = None
    units: str = ""
    report: bool = True  # or else it is varied, and networks learn to disregard it


class Sampling(Table):
    method: Literal["random", "sobol", "grid", "table"] = "random"
    points: OneOrMore[Annotated[int, Field(ge=1, le=10**6)]] | None = None
    file: InputPath | None = None

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        for method, key in (("grid", "points"), ("table", "file")):
            if (self.method == method) != (getattr(self, key) is not None):
                raise ValueError(f'method = "{method}" and the key {key} go together: give both')
        return self


@dataclass(frozen=True)
class InputFiles:
    root: Path  # they find each other by their paths from here
    files: list[Path]
    landmarks: tuple[Path, ...] = ()  # of which only the name counts

    def copy_to(self, folder: Path) -> None:
        """Copy the files, with `folder` in the place of their root."""
        for file in self.files:
            copy = folder / file.relative_to(self.root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        for file in self.landmarks:
            (folder / file.relative_to(self.root)).touch()


def is_user_model(model: object) -> bool:
    """Tell whether a recipe's `model` names a file."""
    return isinstance(model, Path) or str(model).lower().endswith(".py")


class Recipe(Table):
    """All that decides a dataset's content, but for the seed."""

    model: str
    description: str = ""
    duration: PositiveFloat | None = None  # ms
    time_limit: Annotated[float, Field(gt=0, le=10**6)] | None = None  # s, for one row
    sampling: Sampling = Sampling()
    _has_rows: bool = False

    @property
    def has_rows(self) -> bool:
        """Whether this is the recipe of a stored dataset, which must go on working as it is."""
        return self._has_rows

    def with_rows(self) -> Self:
        """Return a copy that `has_rows`."""
        copy = self.model_copy()
        copy._has_rows = True
        return copy

    def content(self, changed_only: bool = False) -> dict[str, Any]:
        """Return the keys that decide the data. Files count by their hashes, not their paths."""
        return self.model_dump(
            mode="json",
            context=lambda _: "(a file)",
            exclude={"description", "time_limit"},
            exclude_defaults=changed_only,
        )

    def unreported(self) -> list[str]:
        """Name the parameters that have `report = false`."""
        priors = dict(getattr(self, "parameters", None) or {})
        return [name for name, prior in priors.items() if prior and not prior.report]

    def paths(self) -> list[Path]:
        """Return each file and folder that a key names, once."""
        found: list[Path] = []

        def collect(path: Path) -> str:
            found.append(path)
            return ""

        self.model_dump(mode="json", context=collect)
        return list(dict.fromkeys(found))

    def files_behind(self, path: Path) -> InputFiles:
        """Return all the files that are read through one of the recipe's paths."""
        return InputFiles(path.parent, [path])

    def exact(self) -> Self:
        """Return a copy without the keys that trade accuracy for speed."""
        return self

    def code_hashes(self) -> dict[str, str]:
        """Return those of a design's hashes that are known before any of its code runs."""
        return {}

    def changed_files(self, hashes: Mapping[str, str]) -> list[str]:
        """Name the hashes whose files have changed, as far as that shows without a run."""
        return []


AnyTable = TypeVar("AnyTable", bound=Table)


def validate(schema: type[AnyTable], keys: dict[str, Any], folder: Path, label: str) -> AnyTable:
    """Check raw keys against a model's schema, and word every fault for the user."""
    try:
        return schema.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "missing":
                message = "this key is required"
            elif fault["type"] != "value_error" and not isinstance(fault["input"], dict):
                message += f", but is {fault['input']!r}"
            key = _dotted(fault["loc"], keys)
            faults.append(f"{label}: {key}: {message}" if key else f"{label}: {message}")
        raise FactoryError("\n".join(faults[:10])) from None


def _dotted(location: tuple[int | str, ...], keys: Any) -> str:
    """Return a fault's key as the user wrote it, without the steps that validation adds."""
    parts = []
    for depth, part in enumerate(location):
        if isinstance(keys, list) and isinstance(part, int):
            keys = keys[part] if part < len(keys) else None
        elif isinstance(keys, dict) and part in keys and part != keys.get("kind", "file"):
            keys = keys[part]
        elif isinstance(part, int) or depth < len(location) - 1:
            continue
        parts.append(str(part))
    return ".".join(parts)
