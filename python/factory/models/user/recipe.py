"""The keys of a recipe whose model is a Python file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, PositiveFloat, StringConstraints, model_validator

from factory.models.interface import SignalKind
from factory.models.user.files import model_files, path_of
from factory.recipe.schema import (
    MAX_PARAMETERS,
    InputFiles,
    InputPath,
    Name,
    OneOrMore,
    Prior,
    Recipe,
    Table,
)
from factory.support.consent import UserCode, read_before
from factory.support.file_watch import hashes_as_read
from factory.support.files import sha256

Label = Annotated[str, StringConstraints(min_length=1, max_length=80)]
# From the model's folder. Without the dot, "inputs/x" would pass for a path within a release.
Beside = Annotated[str, AfterValidator(lambda name: f"./{name}" if name[:1].isalpha() else name)]


class SignalKeys(Table):
    dt: PositiveFloat  # ms between samples
    units: Annotated[str, StringConstraints(max_length=80)]
    kind: SignalKind = "trace"
    start: float = 0.0  # ms: the time of the first sample
    channels: OneOrMore[Label] | None = None  # names; by default they are numbered from 0
    onsets: OneOrMore[float] | None = None  # ms: the stimuli of an evoked signal
    limit: PositiveFloat | None = None  # a row that goes beyond this, either way, has diverged

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.kind == "evoked") != (self.onsets is not None):
            raise ValueError('kind = "evoked" and the key onsets go together: give both')
        if self.kind == "spiking" and self.units != "mV":
            raise ValueError('kind = "spiking" is for a membrane potential, with units = "mV"')
        if self.channels and len(set(self.channels)) < len(self.channels):
            raise ValueError("two channels have the same name")
        return self


class UserRecipe(Recipe):
    model: InputPath  # type: ignore[assignment]
    files: OneOrMore[Beside] | None = None  # other files and folders that it reads
    parameters: Annotated[dict[Name, Prior], Field(min_length=1, max_length=MAX_PARAMETERS)]
    signals: dict[Name, SignalKeys] = Field(default_factory=dict)  # a Model class declares its own

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if not self.model.is_file():
            raise ValueError(f"model: {self.model} is not a file")
        if self.duration is not None:
            raise ValueError(
                f"duration has no effect here, since {self.model.name} decides how many samples "
                "it returns. Remove the key."
            )
        return self

    def files_behind(self, path: Path) -> InputFiles:
        if path != self.model:
            return super().files_behind(path)
        read = {file for file in read_before(self.code()) if file.is_relative_to(path.parent)}
        return InputFiles(path.parent, sorted({*model_files(path, self.files or []), *read}))

    def code(self) -> UserCode:
        return UserCode(self.model, frozenset(self.code_hashes().values()))

    def code_hashes(self) -> dict[str, str]:
        files = model_files(self.model, self.files or [])
        return {file.relative_to(self.model.parent).as_posix(): sha256(file) for file in files}

    def changed_files(self, hashes: Mapping[str, str]) -> list[str]:
        files = {name: path_of(name, self.model.parent) for name in hashes_as_read(hashes)}
        return [n for n, file in files.items() if not file.is_file() or sha256(file) != hashes[n]]
