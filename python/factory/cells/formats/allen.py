"""The Allen Cell Types Database's biophysical models: a JSON file of fitted values, and an SWC."""

import json
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from factory.support.errors import FactoryError, listing
from factory.support.files import read_text


class _Keys(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Capacitance(_Keys):
    section: str
    cm: float  # µF/cm²


class Passive(_Keys):
    ra: float  # Ω cm
    e_pas: float | None = None  # mV
    cm: list[Capacitance] = []


class Reversals(_Keys):
    section: str
    ena: float  # mV
    ek: float


class Conditions(_Keys):
    celsius: float
    v_init: float  # mV
    erev: list[Reversals] = []


class Gene(_Keys):
    section: str  # soma, axon, dend, apic; or glob for a global variable
    name: str
    value: float
    mechanism: str = ""


class AllenFit(_Keys):
    passive: Annotated[list[Passive], Field(min_length=1)]
    conditions: Annotated[list[Conditions], Field(min_length=1)]
    genome: list[Gene]

    @property
    def is_all_active(self) -> bool:
        """Those models fit the leak's reversal for each region, and so have none for the whole."""
        return self.passive[0].e_pas is None


def is_allen_fit(path: Path) -> bool:
    return path.suffix.lower() == ".json" and path.is_file() and '"genome"' in read_text(path)


def read_allen_fit(path: Path) -> AllenFit:
    try:
        return AllenFit.model_validate(json.loads(read_text(path)))
    except ValidationError as error:
        fault = error.errors()[0]
        detail = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
    except ValueError as error:
        detail = str(error)
    raise FactoryError(f"{path} is not a fit file of the Allen Cell Types Database ({detail}).")


def find_morphology(fit: Path) -> Path:
    found = sorted(path for path in fit.parent.iterdir() if path.suffix.lower() == ".swc")
    # Allen's downloads have a file of markers with the same ending.
    found = [path for path in found if "marker" not in path.stem.lower()]
    if len(found) != 1:
        beside = listing(path.name for path in found) or "none"
        raise FactoryError(f"Set cell.morphology to the SWC file of {fit}. Beside it: {beside}.")
    return found[0]
