"""The Allen Cell Types Database's biophysical models: a JSON file of fitted values, and an SWC."""

import json
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from factory.cells.model_files import ModelFiles
from factory.cells.sources import CellFormat, CellSource, refuse_keys
from factory.cells.spec import CellSpec
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text


class _Finite(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Capacitance(_Finite):
    section: str
    cm: float  # µF/cm²


class Passive(_Finite):
    ra: float  # Ω cm
    e_pas: float | None = None  # mV
    cm: list[Capacitance] = []


class Reversals(_Finite):
    section: str
    ena: float  # mV
    ek: float


class Conditions(_Finite):
    celsius: float
    v_init: float  # mV
    erev: list[Reversals] = []


class Gene(_Finite):
    section: str  # soma, axon, dend, apic; or glob for a global variable
    name: str
    value: float
    mechanism: str = ""


class AllenFit(_Finite):
    passive: Annotated[list[Passive], Field(min_length=1)]
    conditions: Annotated[list[Conditions], Field(min_length=1)]
    genome: list[Gene]

    @property
    def is_all_active(self) -> bool:
        """Whether the leak's reversal is fitted for each region, and not for the whole cell."""
        return self.passive[0].e_pas is None


class AllenFormat(CellFormat):
    builder = "factory.engines.neuron.cell.builders.allen:build"

    def detect(self, path: Path) -> list[Path]:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        saved = [file for file in files if file.suffix.lower() == ".json" and file.is_file()]
        fits = [file for file in saved if '"genome"' in read_text(file)]
        if len(fits) > 1:
            names = listing(fit.name for fit in fits)
            raise FactoryError(f"{path} holds {names}. Set cell.path to one.")
        return fits

    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        if spec.axon == "full":
            raise FactoryError(
                "cell.axon: an Allen model has no values for its full axon. Remove it."
            )
        refuse_keys(spec, f"the Allen model {entry}", "template")
        variety = "all-active" if read_allen_fit(entry).is_all_active else "perisomatic"
        swc = spec.morphology or _find_morphology(entry)
        spec = spec.model_copy(update={"morphology": swc})
        source = self.with_mechanisms(ModelFiles(entry, (swc,)), spec)
        note = f"This is an Allen {variety} model: a stub of 60 µm replaces the axon of {swc.name}."
        if variety == "all-active" and spec.axon == "stub":
            note += ' It is as thick as that axon. Newer models need 1 µm: set cell.axon = "thin".'
        source.notes = [note]
        return source


def read_allen_fit(path: Path) -> AllenFit:
    try:
        return AllenFit.model_validate(json.loads(read_text(path)))
    except ValidationError as error:
        fault = error.errors()[0]
        detail = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
    except ValueError as error:
        detail = str(error)
    raise FactoryError(f"{path} is not a fit file of the Allen Cell Types Database ({detail}).")


def _find_morphology(fit: Path) -> Path:
    found = sorted(path for path in fit.parent.iterdir() if path.suffix.lower() == ".swc")
    # Allen's downloads have a file of markers with the same ending.
    found = [path for path in found if "marker" not in path.stem.lower()]
    if len(found) != 1:
        beside = listing(path.name for path in found) or "none"
        raise FactoryError(f"Set cell.morphology to the SWC file of {fit}. Beside it: {beside}.")
    return found[0]
