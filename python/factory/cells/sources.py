"""From a recipe's `[cell]` table to the files of each cell, checked before NEURON starts."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from factory.cells.asc import read_asc
from factory.cells.grow import grow_stellate
from factory.cells.mechanisms import BUILT_IN_FOLDER, by_mechanism, mod_files_in, portable_text
from factory.cells.morphology import AXON, Morphology, check_plausible
from factory.cells.spec import BuiltIn, CellSpec
from factory.cells.swc import read_swc
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text, sha256

MORPHOLOGY_READERS = {".swc": read_swc, ".asc": read_asc}

_PACKAGE_FILES = ("template.hoc", "biophysics.hoc", "morphology.hoc")
_IN_NEURON = {"pas", "hh", "extracellular", "na_ion", "k_ion", "ca_ion"}
_SCRIPTS = (".hoc", ".py")


@dataclass(frozen=True)
class CellSource:
    """All that a NEURON process needs to build one cell."""

    name: str
    kind: BuiltIn | Literal["blue-brain", "user"]
    spec: CellSpec
    mod_files: list[Path]
    path: Path = BUILT_IN_FOLDER
    morphology: Morphology | None = None
    hashes: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_morphology(path: Path) -> Morphology:
    reader = MORPHOLOGY_READERS.get(path.suffix.lower())
    if not reader:
        raise FactoryError(f"{path} is not a morphology: its name must end in .swc or .asc.")
    return check_plausible(reader(path), path)


def find_cells(spec: CellSpec) -> list[CellSource]:
    if spec.kind:
        return [_built_in(spec.kind, spec)]
    cells = [cell for path in spec.path or () for cell in cells_at(path, spec)]
    names = [cell.name for cell in cells]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise FactoryError(f"cell.path has several cells called {listing(repeated)}. Rename one.")
    return cells


def _built_in(kind: BuiltIn, spec: CellSpec) -> CellSource:
    mod_files = mod_files_in(BUILT_IN_FOLDER / "generic" if kind == "generic" else BUILT_IN_FOLDER)
    if kind == "passive":
        mod_files = []
    if not spec.morphology:
        if kind != "mainen":
            return CellSource(kind, kind, spec, mod_files)
        note = (
            f"The morphology is synthetic, grown from seed {spec.morphology_seed} to the size of "
            "Mainen and Sejnowski's stellate cell. Set cell.morphology to use a real one."
        )
        grown = grow_stellate(spec.morphology_seed)
        return CellSource(
            "synthetic-stellate", kind, spec, mod_files, morphology=grown, notes=[note]
        )
    path, morphology = spec.morphology, read_morphology(spec.morphology)
    axon_um = sum(branch.length_um for branch in morphology.branches if branch.type == AXON)
    fate = "give way to the model's own axon" if kind == "mainen" else "are left out"
    notes = [f"The {axon_um:,.0f} µm of axon in {path.name} {fate}."]
    hashes = {"cell.morphology": sha256(path)}
    return CellSource(
        kind, kind, spec, mod_files, path, morphology, hashes, notes if axon_um else []
    )


def _is_package(folder: Path) -> bool:
    return sum((folder / name).is_file() for name in _PACKAGE_FILES) >= 2


def cells_at(path: Path, spec: CellSpec) -> list[CellSource]:
    if path.is_file():
        return [_user_model(path, spec)]
    if _is_package(path):
        return [_package(path, spec)]
    if packages := [folder for folder in sorted(path.iterdir()) if _is_package(folder)]:
        return [_package(folder, spec) for folder in packages]
    scripts = [file for file in sorted(path.iterdir()) if file.suffix.lower() in _SCRIPTS]
    if len(scripts) == 1:
        return [_user_model(scripts[0], spec)]
    if scripts:
        names = listing(script.name for script in scripts)
        raise FactoryError(f"{path} holds {names}. Set cell.path to the one that builds the cell.")
    raise FactoryError(
        f"{path} holds no cell. cell.path takes a Blue Brain package (a folder with "
        "template.hoc), a folder of such packages, or a hoc or Python file."
    )


def _package(folder: Path, spec: CellSpec) -> CellSource:
    files = [folder / name for name in _PACKAGE_FILES]
    _, biophysics, loader = (read_text(path) for path in files)
    for name in re.findall(r'\.input\("([^"]+)"\)', loader):
        if not (folder / name).is_file():
            raise FactoryError(f"The morphology {folder / name} is missing. Restore the file.")
        files.append(folder / name)
    mod_folder = spec.mechanisms or folder / "mechanisms"
    available = by_mechanism(mod_files_in(mod_folder))
    # Only what the cell inserts: the synapses' files do not compile under NEURON 9.
    inserted = set(re.findall(r"^\s*insert\s+(\w+)", biophysics, re.MULTILINE)) - _IN_NEURON
    if missing := sorted(inserted - set(available)):
        raise FactoryError(
            f"{folder / 'biophysics.hoc'} inserts the mechanism {listing(missing)}, but "
            f"{mod_folder} has no .mod file for it. Restore {missing[0]}.mod."
        )
    mod_files = [available[name] for name in sorted(inserted)]
    hashes = _hashes(folder.name, files, mod_files)
    return CellSource(folder.name, "blue-brain", spec, mod_files, folder, hashes=hashes)


def _user_model(script: Path, spec: CellSpec) -> CellSource:
    if script.suffix.lower() not in _SCRIPTS:
        raise FactoryError(
            f"cell.path: {script} is neither a .hoc nor a .py file. For a bare morphology, "
            "use a mainen preset and cell.morphology."
        )
    home = script.parent
    folders = [spec.mechanisms] if spec.mechanisms else [home / "mechanisms", home / "mod", home]
    mod_files = next(filter(None, map(mod_files_in, folders)), [])
    if spec.mechanisms and not mod_files:
        raise FactoryError(f"cell.mechanisms: {spec.mechanisms} is not a folder with .mod files.")
    by_mechanism(mod_files)  # refuses a mechanism that is defined twice
    hashes = _hashes(script.stem, [script], mod_files)
    return CellSource(script.stem, "user", spec, mod_files, script, hashes=hashes)


def _hashes(cell: str, files: list[Path], mod_files: list[Path]) -> dict[str, str]:
    hashes = {f"{cell}/{path.name}": sha256(path) for path in files + mod_files}
    for path in mod_files:
        if "INCLUDE" in read_text(path):
            whole = hashlib.sha256(portable_text(path).encode()).hexdigest()
            hashes[f"{cell}/{path.name} with its includes"] = whole
    return hashes
