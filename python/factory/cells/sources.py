"""The files of one cell, checked before NEURON starts, and the interface of a format."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Set
from dataclasses import dataclass, field
from pathlib import Path

from factory.cells.hashes import hashes_by_name
from factory.cells.mechanisms import BUILT_IN_FOLDER, IN_NEURON, by_mechanism, mod_files_in
from factory.cells.model_files import ModelFiles, named_files
from factory.cells.morphology import Morphology
from factory.cells.spec import KEYS_OF_SCRIPTS, CellSpec
from factory.support.consent import UserCode
from factory.support.errors import FactoryError, listing
from factory.support.files import sha256


@dataclass
class CellSource:
    """All that a NEURON process needs to build one cell."""

    name: str
    format: "CellFormat"
    spec: CellSpec
    mod_files: list[Path]
    path: Path = BUILT_IN_FOLDER
    morphology: Morphology | None = None
    hashes: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: ModelFiles | None = None
    spare_mod_files: list[Path] = field(default_factory=list)  # Its code seems not to use these.
    found_files: list[Path] = field(default_factory=list)  # No script or key names these.
    exported: Path | None = None  # the hoc template to which it was converted
    fixed_reversals: dict[str, str] = field(default_factory=dict)  # such as "ek", by channel

    @property
    def is_a_script(self) -> bool:
        """Whether only a run can show which files it reads."""
        return self.format.is_script(self.path)


class CellFormat(ABC):
    """A way in which cells are published. Each has a file in `formats/`, and a registry entry."""

    builder: str  # "module:function", which NEURON's process imports and calls with the source
    defines_own_init = False  # Its files decide how a run starts and what acts in it.
    runs_in_plain_neuron = False  # Its own code can load it, with no builder.

    @abstractmethod
    def detect(self, path: Path) -> list[Path]:
        """Return the entry of each cell of this format that a file or a folder is or holds."""

    @abstractmethod
    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        """Find and check the files of the cell at one entry, without running any."""

    def describes_cell(self, file: Path, name: str | None) -> bool:
        """Return whether a search of a folder that no format detects should stop at this file."""
        return False

    def is_script(self, entry: Path) -> bool:
        return False

    def code(self, source: CellSource) -> UserCode:
        """Return the user's code that building the cell would run."""
        calls = source.spec.model_dump(
            mode="json",
            include={"template", *KEYS_OF_SCRIPTS},
            context=lambda path: sha256(path) if path.is_file() else "(a folder)",
        )
        hashes = frozenset(source.hashes.values())
        return UserCode(source.path, hashes, json.dumps(calls, sort_keys=True))

    def landmark(self, source: CellSource) -> Path | None:
        """Return the file by which a copy of the cell finds its way above its entry's folder."""
        return source.files.landmark if source.files else None

    def input_files(self, source: CellSource, given: Path) -> list[Path]:
        """Return the cell's files as far as their text shows them. The recipe names `given`."""
        model = source.files or ModelFiles(source.path)
        mod_files = [] if source.spec.mechanisms else [*source.mod_files, *source.spare_mod_files]
        files = named_files([*model.files, *mod_files], model.working_folder, model.top)
        files = [file for file in files if file.is_relative_to(model.top) or file == given]
        if model.landmark and not all(file.is_relative_to(model.entry.parent) for file in files):
            files.append(model.landmark)
        return list(dict.fromkeys([*files, *source.found_files]))

    def with_mechanisms(
        self, files: ModelFiles, spec: CellSpec, needed: Set[str] = frozenset()
    ) -> CellSource:
        """Return the source of a model whose .mod files must be looked for and have `needed`."""
        entry, needed, folder = files.entry, needed - IN_NEURON, spec.mechanisms
        mod_files = mod_files_in(folder) if folder else files.find_mod_files(needed)
        if folder and not mod_files:
            raise FactoryError(f"cell.mechanisms: {folder} is not a folder with .mod files.")
        if missing := sorted(needed - by_mechanism(mod_files).keys()):
            raise FactoryError(
                f"{entry} needs {listing(missing)}, for which no .mod file was found. Set "
                "cell.mechanisms to the folder that has all of its mechanisms."
            )
        used = files.used(mod_files)  # This refuses a mechanism that is defined twice.
        source = CellSource(entry.stem, self, spec, used, entry, files=files)
        source.hashes = hashes_by_name(entry.stem, [entry, *files.others], mod_files)
        source.spare_mod_files = [path for path in mod_files if path not in used]
        if mod_files and not folder and not (home := mod_files[0].parent).is_relative_to(files.top):
            source.notes = [f"The mechanisms are those in {os.path.relpath(home, entry.parent)}."]
            source.found_files = named_files(mod_files, home, home)
        return source


def refuse_keys(spec: CellSpec, model: str, *keys: str) -> None:
    """Refuse these keys of `[cell]`, and those that only a script takes."""
    changed = spec.model_dump(exclude_defaults=True)
    if key := next((key for key in (*KEYS_OF_SCRIPTS, *keys) if key in changed), None):
        raise FactoryError(
            f"cell.{key} does not apply to {model}. Remove it, or set cell.path to a script."
        )
