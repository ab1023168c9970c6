"""How a run is trained."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, ValidationError

from factory.recipe.schema import Table
from factory.support.errors import FactoryError


class Settings(Table):
    """None stands for the network's own default."""

    network: Literal["default", "paper", "spectral", "classifier"] = "default"
    epochs: Annotated[int, Field(ge=1, le=10**6)] | None = None
    batch: Annotated[int, Field(ge=1, le=2**16)] = 128  # rows on each rank
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None  # for one rank
    width: Annotated[int, Field(ge=4, le=2048)] = 128  # of the default and the classifier
    ensemble: Annotated[int, Field(ge=1, le=1000)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    noise: NonNegativeFloat = 0.0  # in the signal's units
    offset: NonNegativeFloat = 0.0
    hold_out: tuple[str, ...] = ()
    signal: str | None = None


def check_settings(**given: Any) -> Settings:
    try:
        return Settings(**given)
    except ValidationError as error:
        fault = error.errors()[0]
        flag = "".join(f"--{key}: ".replace("_", "-") for key in fault["loc"][:1])
        raise FactoryError(flag + fault["msg"].removeprefix("Value error, ")) from None
