"""From a recipe's `[cell]` table to the files of each cell, checked before NEURON starts."""

import hashlib
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from factory.cells.asc import read_asc
from factory.cells.formats.allen import find_morphology, is_allen_fit, read_allen_fit
from factory.cells.grow import grow_stellate
from factory.cells.mechanisms import BUILT_IN_FOLDER, by_mechanism, mod_files_in, portable_text
from factory.cells.model_files import SCRIPTS, ModelFiles, code_of, find_entry, unpacked
from factory.cells.morphology import AXON, Morphology, check_plausible
from factory.cells.spec import BuiltIn, CellSpec
from factory.cells.swc import read_swc
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text, sha256

MORPHOLOGY_READERS = {".swc": read_swc, ".asc": read_asc}

_PACKAGE_FILES = ("template.hoc", "biophysics.hoc", "morphology.hoc")
_IN_NEURON = {"pas", "hh", "extracellular", "na_ion", "k_ion", "ca_ion"}
# Only a stock package's three files above build its cell; its other scripts drive and draw it.
_CHANGES_A_CELL = re.compile(
    r"\b(?:forall|forsec|insert)\b|(?:\w+bar_\w+|_pas|\b(?:cm|Ra|nseg))\s*[*+/-]?=(?!=)"
)


@dataclass(frozen=True)
class CellSource:
    """All that a NEURON process needs to build one cell."""

    name: str
    kind: BuiltIn | Literal["blue-brain", "user", "allen"]
    spec: CellSpec
    mod_files: list[Path]
    path: Path = BUILT_IN_FOLDER
    morphology: Morphology | None = None
    hashes: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # Of a user's model: its scripts, and the mechanisms that they do not seem to use.
    files: ModelFiles | None = None
    spare_mod_files: list[Path] = field(default_factory=list)


def read_morphology(path: Path) -> Morphology:
    reader = MORPHOLOGY_READERS.get(path.suffix.lower())
    if not reader:
        raise FactoryError(f"{path} is not a morphology: its name must end in .swc or .asc.")
    return check_plausible(reader(path), path)


def names_a_model(path: Path) -> bool:
    """As against recordings, whose folder may well hold a Python script."""
    if path.is_file():
        return path.suffix.lower() in (*SCRIPTS, ".zip") or is_allen_fit(path)
    inside = (file for pattern in ("*", "*/*") for file in path.glob(pattern))
    return any(file.suffix.lower() in (".hoc", ".mod") or is_allen_fit(file) for file in inside)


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
    if path.suffix.lower() == ".zip" and path.is_file():
        path = unpacked(path)
    if path.is_file():
        return [_allen(path, spec) if path.suffix.lower() == ".json" else _user_model(path, spec)]
    if fits := [file for file in sorted(path.iterdir()) if is_allen_fit(file)]:
        if len(fits) > 1:
            raise FactoryError(
                f"{path} holds {listing(f.name for f in fits)}. Set cell.path to one."
            )
        return [_allen(fits[0], spec)]
    packages = [path] if _is_package(path) else list(filter(_is_package, sorted(path.iterdir())))
    return [_package_or_changed(p, spec) for p in packages] or [_user_model(find_entry(path), spec)]


def _package_or_changed(folder: Path, spec: CellSpec) -> CellSource:
    scripts = [p for p in sorted(folder.iterdir()) if p.suffix.lower() in (".hoc", ".py")]
    changing = [
        p.name
        for p in scripts
        if p.name not in _PACKAGE_FILES and _CHANGES_A_CELL.search(code_of(p))
    ]
    if changing:
        remark = (
            f"This is no stock Blue Brain package, since {listing(changing)} may change its cell. "
        )
        return _user_model(find_entry(folder, remark), spec)
    if spec.axon == "thin":
        raise FactoryError('cell.axon = "thin" is for Allen models. Use "stub" or "full".')
    for key in ("load", "arguments", "setup", "morphology"):
        if getattr(spec, key):
            raise FactoryError(
                f"cell.{key} does not apply to the Blue Brain package {folder}. Remove it, or set "
                "cell.path to a script."
            )
    return _package(folder, spec)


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
    if script.suffix.lower() not in SCRIPTS:
        raise FactoryError(
            f"cell.path: {script} does not end in {listing(SCRIPTS)}, .json or .zip. For a bare "
            "morphology, use the preset generic, passive or a mainen one, and cell.morphology."
        )
    given = spec.arguments.values() if isinstance(spec.arguments, dict) else spec.arguments
    named = [
        path for path in (*given, spec.morphology) if isinstance(path, Path) and path.is_file()
    ]
    if spec.morphology and spec.arguments:
        raise FactoryError("Give the morphology among cell.arguments, and not as cell.morphology.")
    return _from_files("user", ModelFiles(script, (*spec.load, *named)), spec)


def _allen(fit: Path, spec: CellSpec) -> CellSource:
    if spec.axon == "full":
        raise FactoryError("cell.axon: an Allen model has no values for its full axon. Remove it.")
    variety = "all-active" if read_allen_fit(fit).is_all_active else "perisomatic"
    morphology = spec.morphology or find_morphology(fit)
    spec = spec.model_copy(update={"morphology": morphology})
    source = _from_files("allen", ModelFiles(fit, (morphology,)), spec)
    note = (
        f"This is an Allen {variety} model: a stub of 60 µm replaces the axon of {morphology.name}."
    )
    if variety == "all-active" and spec.axon == "stub":
        note += ' It is as thick as that axon. Newer models need 1 µm: set cell.axon = "thin".'
    return replace(source, notes=[note])


def _from_files(kind: Literal["user", "allen"], files: ModelFiles, spec: CellSpec) -> CellSource:
    script = files.entry
    mod_files = mod_files_in(spec.mechanisms) if spec.mechanisms else files.find_mod_files()
    if spec.mechanisms and not mod_files:
        raise FactoryError(f"cell.mechanisms: {spec.mechanisms} is not a folder with .mod files.")
    used = files.used(mod_files)  # which refuses a mechanism that is defined twice
    hashes = _hashes(script.stem, [script, *files.others], mod_files)
    spare = [path for path in mod_files if path not in used]
    return CellSource(script.stem, kind, spec, used, script, None, hashes, [], files, spare)


def _hashes(cell: str, files: list[Path], mod_files: list[Path]) -> dict[str, str]:
    hashes = {f"{cell}/{path.name}": sha256(path) for path in files + mod_files}
    for path in mod_files:
        if "INCLUDE" in read_text(path):
            whole = hashlib.sha256(portable_text(path).encode()).hexdigest()
            hashes[f"{cell}/{path.name} with its includes"] = whole
    return hashes
