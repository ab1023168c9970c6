"""How a run is trained."""

import os
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, ValidationError

from factory.recipe.schema import Table
from factory.support.arguments import boolean, each, mention, optional, plain, text
from factory.support.errors import FactoryError, suggest

# What `for_recordings` adds unless others are given, by the signal's units.
_OF_RECORDINGS = {"mV": {"noise": 1.0, "offset": 2.0}, "nA": {"noise": 0.02, "offset": 0.02}}


class TrainingSettings(Table):
    """None stands for the default, which depends on the architecture or on the datasets."""

    network: str = "default"  # a name in `architectures.REGISTRY`, or a Python file
    epochs: Annotated[int, Field(ge=1, le=10**6)] | None = None
    batch: Annotated[int, Field(ge=1, le=2**16)] = 128  # rows on each rank
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None  # for one rank
    width: Annotated[int, Field(ge=4, le=2048)] = 128  # of the layers, where that is free
    ensemble: Annotated[int, Field(ge=1, le=1000)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    noise: NonNegativeFloat = 0.0  # in the signal's units
    offset: NonNegativeFloat = 0.0
    # These two are decided before training, so a stored run has True or False.
    for_recordings: bool | None = None
    for_new_cells: bool | None = None
    hold_out: tuple[str, ...] = ()
    signal: str | None = None

    def with_a_rig(self, units: str) -> Self:
        """Return these settings for recordings, with the usual noise and offset if none is set."""
        sizes = {key: getattr(self, key) or usual for key, usual in _OF_RECORDINGS[units].items()}
        return self.model_copy(update=sizes | {"for_recordings": True})


def check_option_names(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise FactoryError(f"There is no option {mention(name)}. {suggest(name, known)}")


def check_settings(options: Mapping[str, Any]) -> TrainingSettings:
    given = {name: _plain_option(value) for name, value in options.items()}
    check_option_names(given, TrainingSettings.model_fields)
    hold_out = given.get("hold_out")
    given["hold_out"] = () if hold_out is None else tuple(each(text, hold_out, "hold_out"))
    for name in ("for_recordings", "for_new_cells"):
        optional(boolean, given.get(name), name)
    try:
        return TrainingSettings(**given)
    except ValidationError as error:
        fault = error.errors()[0]
        name = str(fault["loc"][0]) if fault["loc"] else "options"
        reason = fault["msg"].removeprefix("Value error, ")
        raise FactoryError(f"{mention(name)}: {reason}.") from None


def _plain_option(value: Any) -> Any:
    """Turn a path or NumPy's type into Python's own, and 1e2 into a whole number."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else plain(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value
