"""From a recipe's `[cell]` table to the files of each cell, checked before NEURON starts."""

import hashlib
import os
import re
from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from factory.cells.asc import read_asc
from factory.cells.formats import allen, bluepyopt
from factory.cells.formats.jneuroml import export_cell
from factory.cells.formats.netpyne import holds_netpyne_rules, read_netpyne_cell
from factory.cells.formats.neuroml import holds_neuroml_cell, read_neuroml_cell
from factory.cells.grow import grow_stellate
from factory.cells.mechanisms import BUILT_IN_FOLDER, by_mechanism, mod_files_in, portable_text
from factory.cells.model_files import (
    SCRIPTS,
    ModelFiles,
    code_of,
    find_entry,
    is_script,
    named_files,
    runs_in_neuron,
    text_before,
    unpacked,
)
from factory.cells.morphology import AXON, Morphology, check_plausible
from factory.cells.script_hashes import hashes_of_reading
from factory.cells.spec import BuiltIn, CellSpec
from factory.cells.swc import read_swc
from factory.recordings.formats.registry import READERS, unread_format
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text, sha256

MORPHOLOGY_READERS = {".swc": read_swc, ".asc": read_asc}
BLUE_BRAIN_TERMS = "CC BY-NC-SA 4.0, as the Blue Brain Project publishes its cells"

_PACKAGE_FILES = ("template.hoc", "biophysics.hoc", "morphology.hoc")
_STOCK_CONDITIONS = {"celsius": 34.0, "v_init": -65.0}
_IN_NEURON = {"pas", "hh", "fastpas", "extracellular", "na_ion", "k_ion", "ca_ion"}
_IN_NEURON |= {"IClamp", "SEClamp", "VClamp", "AlphaSynapse", "ExpSyn", "Exp2Syn", "APCount"}
_KEYS_OF_SCRIPTS = ("load", "arguments", "setup", "until")
_PICKLES = (".pkl", ".pickle")
# Only a stock package's three files above build its cell; its other scripts drive and draw it.
_CHANGES_A_CELL = re.compile(
    r"\b(?:forall|forsec|insert)\b|(?:\w+bar_\w+|_pas|\b(?:cm|Ra|nseg))\s*[*+/-]?=(?!=)"
)


@dataclass(frozen=True)
class CellSource:
    """All that a NEURON process needs to build one cell."""

    name: str
    kind: BuiltIn | Literal["blue-brain", "user", "allen", "neuroml", "netpyne"]
    spec: CellSpec
    mod_files: list[Path]
    path: Path = BUILT_IN_FOLDER
    morphology: Morphology | None = None
    hashes: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # Of a user's model: its scripts, and the mechanisms that they do not seem to use.
    files: ModelFiles | None = None
    spare_mod_files: list[Path] = field(default_factory=list)
    found_files: list[Path] = field(default_factory=list)  # that neither a script nor a key names
    exported: Path | None = None  # the template that a NeuroML cell was converted to

    @property
    def is_open_ended(self) -> bool:
        """Whether its files, and not our own rules, decide how a run starts and what acts in it."""
        return self.kind in ("user", "neuroml", "netpyne")

    @property
    def is_a_script(self) -> bool:
        """Whether only running it can show which files it reads."""
        return self.kind == "user" or (self.kind == "netpyne" and self.path.suffix.lower() == ".py")


def read_morphology(path: Path) -> Morphology:
    reader = MORPHOLOGY_READERS.get(path.suffix.lower())
    if not reader:
        raise FactoryError(f"{path} is not a morphology: its name must end in .swc or .asc.")
    return check_plausible(reader(path), path)


def names_a_model(path: Path) -> bool:
    """Return whether it is or holds a cell model. Any folder may well hold a Python script."""
    if path.is_file():
        if path.suffix.lower() in (*READERS, *MORPHOLOGY_READERS) or unread_format(path):
            return False  # although a line of it may read like hoc
        return path.suffix.lower() in (".zip", ".nml") or _is_in_json(path) or is_script(path)
    inside = (file for pattern in ("*", "*/*") for file in path.glob(pattern))
    return any(
        file.suffix.lower() in (".hoc", ".mod", ".nml") or _is_in_json(file) for file in inside
    )


def _is_in_json(path: Path) -> bool:
    return allen.is_allen_fit(path) or holds_netpyne_rules(path)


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


def names_a_package(names: Set[str]) -> bool:
    """Return whether a folder with files of these names looks like a Blue Brain package."""
    return len(names & set(_PACKAGE_FILES)) >= 2


def is_package(folder: Path) -> bool:
    return names_a_package({name for name in _PACKAGE_FILES if (folder / name).is_file()})


def packages_in(path: Path) -> list[Path]:
    """The folders that look like Blue Brain packages: this one or zip, or those directly in it."""
    if path.suffix.lower() == ".zip" and path.is_file():
        path = unpacked(path)
    if path.is_file():
        return []
    return [path] if is_package(path) else list(filter(is_package, sorted(path.iterdir())))


def cells_at(path: Path, spec: CellSpec) -> list[CellSource]:
    if path.suffix.lower() == ".zip" and path.is_file():
        path = unpacked(path)
    if path.is_file():
        return [_cell_in_file(path, spec)]
    if fits := [file for file in sorted(path.iterdir()) if allen.is_allen_fit(file)]:
        if len(fits) > 1:
            raise FactoryError(
                f"{path} holds {listing(f.name for f in fits)}. Set cell.path to one."
            )
        return [_allen(fits[0], spec)]
    if packages := packages_in(path):
        return [_package_or_changed(package, spec) for package in packages]
    return [_cell_in_file(_find_description(path, spec.template) or find_entry(path), spec)]


def _find_description(folder: Path, name: str | None) -> Path | None:
    """A folder's NeuroML or NetPyNE cell, unless a script for NEURON lies as near its top."""
    for pattern in ("[!.]*", "[!.]*/[!.]*", "[!.]*/[!.]*/[!.]*"):
        files = [file for file in sorted(folder.glob(pattern)) if file.is_file()]
        found = [f for f in files if holds_neuroml_cell(f, name) or holds_netpyne_rules(f)]
        if any(runs_in_neuron(file) for file in files if file not in found):
            return None
        if len(found) > 1:
            names = listing((file.relative_to(folder) for file in found), 20)
            raise FactoryError(f"{folder} holds {names}. Set cell.path to one.")
        if found:
            return found[0]
    return None


def _cell_in_file(path: Path, spec: CellSpec) -> CellSource:
    ending = path.suffix.lower()
    if ending in _PICKLES:
        raise FactoryError(
            f"{path} is a pickle, which is never loaded. Save a NetPyNE rule as JSON: "
            f'netParams.loadCellParamsRule("cell", "{path.name}"), and then '
            'netParams.saveCellParamsRule("cell", "cell.json").'
        )
    if ending == ".nml":
        return _neuroml(path, spec)
    if holds_netpyne_rules(path):
        return _netpyne(path, spec)
    if ending == ".json" and re.search(r'"(?:genome|passive)"', read_text(path)):
        return _allen(path, spec)
    if ending == ".json":
        raise FactoryError(
            f"{path} is neither a fit file of the Allen Cell Types Database nor a NetPyNE cell "
            "rule. BluePyOpt's JSON files are not a whole cell: export it as hoc, with "
            "create_hoc or BluePyEModel's export_emodels_hoc."
        )
    if bluepyopt.is_emodel(path) and not (spec.arguments and isinstance(spec.arguments, list)):
        return _emodel(path, spec)
    return _user_model(path, spec)


def _refuse_keys(spec: CellSpec, model: str, *keys: str) -> None:
    changed = spec.model_dump(exclude_defaults=True)
    if key := next((key for key in keys if key in changed), None):
        raise FactoryError(
            f"cell.{key} does not apply to {model}. Remove it, or set cell.path to a script."
        )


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
    _refuse_keys(spec, f"the Blue Brain package {folder}", *_KEYS_OF_SCRIPTS, "morphology")
    return _package(folder, spec)


def package_conditions(folder: Path) -> dict[str, float]:
    """The temperature and the first voltage that a Blue Brain package's constants.hoc gives."""
    path = folder / "constants.hoc"
    code = code_of(path) if path.is_file() else ""
    return {
        name: float(stated[1])
        if (stated := re.search(rf"\b{name}\s*=\s*(-?[\d.]+)", code))
        else usual
        for name, usual in _STOCK_CONDITIONS.items()
    }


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
    # The file has other values too, and datasets of stock packages hold no hash of it.
    if (conditions := package_conditions(folder)) != _STOCK_CONDITIONS:
        hashes[f"{folder.name}/constants.hoc"] = _hash_of(str(conditions))
    hashes |= hashes_of_reading(folder.name, _added_to_package(folder, files))
    return CellSource(folder.name, "blue-brain", spec, mod_files, folder, hashes=hashes)


def _added_to_package(folder: Path, usual: list[Path]) -> list[Path]:
    """Return the files that a package's scripts name, beyond those of a stock one."""
    synapses = folder / "synapses"  # which are never loaded
    named = named_files(usual, folder, folder)
    return [file for file in named if file not in usual and not file.is_relative_to(synapses)]


def _user_model(script: Path, spec: CellSpec) -> CellSource:
    if not is_script(script):
        raise FactoryError(
            f"cell.path: {script} is not hoc, and does not end in {listing(SCRIPTS)}, .json, .nml "
            "or .zip. For a bare morphology, use the preset generic, passive or a mainen one, and "
            "cell.morphology."
        )
    given = spec.arguments.values() if isinstance(spec.arguments, dict) else spec.arguments
    named = [
        path for path in (*given, spec.morphology) if isinstance(path, Path) and path.is_file()
    ]
    if spec.until and text_before(script, spec.until) is None:
        raise FactoryError(
            f"cell.until: no line of {script} starts with '{spec.until}', outside any block or "
            "comment."
        )
    if spec.morphology and spec.arguments:
        raise FactoryError("Give the morphology among cell.arguments, and not as cell.morphology.")
    return _from_files("user", ModelFiles(script, (*spec.load, *named)), spec)


def _allen(fit: Path, spec: CellSpec) -> CellSource:
    if spec.axon == "full":
        raise FactoryError("cell.axon: an Allen model has no values for its full axon. Remove it.")
    _refuse_keys(spec, f"the Allen model {fit}", *_KEYS_OF_SCRIPTS, "template")
    variety = "all-active" if allen.read_allen_fit(fit).is_all_active else "perisomatic"
    morphology = spec.morphology or allen.find_morphology(fit)
    spec = spec.model_copy(update={"morphology": morphology})
    source = _from_files("allen", ModelFiles(fit, (morphology,)), spec)
    note = (
        f"This is an Allen {variety} model: a stub of 60 µm replaces the axon of {morphology.name}."
    )
    if variety == "all-active" and spec.axon == "stub":
        note += ' It is as thick as that axon. Newer models need 1 µm: set cell.axon = "thin".'
    return replace(source, notes=[note])


def _emodel(script: Path, spec: CellSpec) -> CellSource:
    """A script like any other, once its arguments are known."""
    model, morphology, notes = bluepyopt.read_emodel(script), spec.morphology, list[str]()
    if model.finds_morphology and not (morphology or spec.arguments):
        return _from_files("user", ModelFiles(script, (*spec.load,)), spec, model.mechanisms)
    if not morphology:
        morphology, notes = bluepyopt.find_morphology(script, model)
    arguments, defaults = bluepyopt.template_arguments(model, morphology, dict(spec.arguments))
    whole = spec.model_copy(update={"arguments": arguments, "morphology": None})
    files = ModelFiles(script, (*spec.load, morphology))
    source = _from_files("user", files, whole, model.mechanisms)
    found = source.found_files + ([] if spec.morphology else [morphology])
    return replace(source, notes=[*notes, *defaults, *source.notes], found_files=found)


def _neuroml(path: Path, spec: CellSpec) -> CellSource:
    keys = *_KEYS_OF_SCRIPTS, "morphology", "mechanisms", "axon"
    _refuse_keys(spec, f"the NeuroML file {path}", *keys)
    cell = read_neuroml_cell(path, spec.template, needs_temperature=spec.celsius is None)
    export = export_cell(cell)
    if cell.celsius is not None:
        spec = spec.model_copy(update={"celsius": cell.celsius})
    hashes = _hashes_by_path(cell.name, path.parent, cell.files)
    # Another jNeuroML might write other equations. Its version stands in a comment.
    equations = (read_text(file).partition("ENDCOMMENT")[2] for file in export.mod_files)
    hashes[f"{cell.name} as exported"] = _hash_of("".join(equations))
    return CellSource(
        cell.name, "neuroml", spec, export.mod_files, path, hashes=hashes,
        notes=cell.notes + export.notes, files=ModelFiles(path), found_files=cell.files,
        exported=export.template,
    )  # fmt: skip


def _netpyne(path: Path, spec: CellSpec) -> CellSource:
    _refuse_keys(spec, f"the NetPyNE file {path}", *_KEYS_OF_SCRIPTS, "morphology", "axon")
    # What a script's rule needs is known only once it has run.
    is_saved, files = path.suffix.lower() == ".json", ModelFiles(path)
    needed = read_netpyne_cell(path, spec.template).mechanisms if is_saved else set()
    source = _from_files("netpyne", files, spec, needed)
    named = _hashes_by_path(source.name, path.parent, files.files)
    return replace(source, hashes=source.hashes | named)


def _from_files(
    kind: Literal["user", "allen", "netpyne"],
    files: ModelFiles,
    spec: CellSpec,
    mechanisms: Set[str] = frozenset(),
) -> CellSource:
    """`mechanisms` are those that the cell is known to need."""
    script, needed = files.entry, set(mechanisms) - _IN_NEURON
    mod_files = mod_files_in(spec.mechanisms) if spec.mechanisms else files.find_mod_files(needed)
    if spec.mechanisms and not mod_files:
        raise FactoryError(f"cell.mechanisms: {spec.mechanisms} is not a folder with .mod files.")
    if missing := sorted(needed - by_mechanism(mod_files).keys()):
        raise FactoryError(
            f"{script} needs {listing(missing)}, for which no .mod file was found. Set "
            "cell.mechanisms to the folder that has all of its mechanisms."
        )
    used = files.used(mod_files)  # which refuses a mechanism that is defined twice
    hashes = _hashes(script.stem, [script, *files.others], mod_files)
    spare = [path for path in mod_files if path not in used]
    source = CellSource(script.stem, kind, spec, used, script, None, hashes, [], files, spare)
    if spec.mechanisms or not mod_files or (home := mod_files[0].parent).is_relative_to(files.top):
        return source
    note = f"The mechanisms are those in {os.path.relpath(home, script.parent)}."
    return replace(source, notes=[note], found_files=named_files(mod_files, home, home))


def _hashes(cell: str, files: list[Path], mod_files: list[Path]) -> dict[str, str]:
    hashes = {f"{cell}/{path.name}": sha256(path) for path in files + mod_files}
    for path in mod_files:
        if "INCLUDE" in read_text(path):
            # A missing include stops the compiler, but only if the cell uses that mechanism.
            with suppress(FactoryError):
                hashes[f"{cell}/{path.name} with its includes"] = _hash_of(portable_text(path))
    return hashes


def _hashes_by_path(cell: str, home: Path, files: list[Path]) -> dict[str, str]:
    """Two folders may each have a file of one name."""
    return {f"{cell}/{os.path.relpath(path, home)}": sha256(path) for path in files}


def _hash_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
