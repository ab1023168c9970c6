"""The cell packages of the Blue Brain Project (Markram et al. 2015)."""

import re
from collections.abc import Set
from pathlib import Path

from factory.cells.formats.script import ScriptFormat
from factory.cells.hashes import hash_of, hashes_by_name, hashes_of_reading
from factory.cells.mechanisms import IN_NEURON, by_mechanism, mod_files_in
from factory.cells.model_files import code_of, find_entry, named_files, unpacked
from factory.cells.sources import CellFormat, CellSource, refuse_keys
from factory.cells.spec import CellSpec
from factory.support.consent import UserCode
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text, sha256

BLUE_BRAIN_TERMS = "CC BY-NC-SA 4.0, as the Blue Brain Project publishes its cells"

_PACKAGE_FILES = ("template.hoc", "biophysics.hoc", "morphology.hoc")
_STOCK_CONDITIONS = {"celsius": 34.0, "v_init": -65.0}
# Only a stock package's three files above build its cell; its other scripts drive and draw it.
_CHANGES_A_CELL = re.compile(
    r"\b(?:forall|forsec|insert)\b|(?:\w+bar_\w+|_pas|\b(?:cm|Ra|nseg))\s*[*+/-]?=(?!=)"
)


class BlueBrainFormat(CellFormat):
    builder = "factory.engines.neuron.cell.builders.blue_brain:build"
    runs_in_plain_neuron = True

    def detect(self, path: Path) -> list[Path]:
        return packages_in(path) if path.is_dir() else []

    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        scripts = [p for p in sorted(entry.iterdir()) if p.suffix.lower() in (".hoc", ".py")]
        others = [path for path in scripts if path.name not in _PACKAGE_FILES]
        if changing := listing(p.name for p in others if _CHANGES_A_CELL.search(code_of(p))):
            remark = f"This is no stock Blue Brain package, since {changing} may change its cell. "
            return ScriptFormat().resolve(find_entry(entry, remark), spec)
        if spec.axon == "thin":
            raise FactoryError('cell.axon = "thin" is for Allen models. Use "stub" or "full".')
        refuse_keys(spec, f"the Blue Brain package {entry}", "morphology")
        return self._stock(entry, spec)

    def code(self, source: CellSource) -> UserCode:
        hashes = [*source.hashes.values(), *_hashes_of(source.path, "**/*.hoc")]
        return UserCode(source.path / "template.hoc", frozenset(hashes))

    def input_files(self, source: CellSource, given: Path) -> list[Path]:
        return [file for file in sorted(source.path.rglob("*")) if file.is_file()]

    def _stock(self, folder: Path, spec: CellSpec) -> CellSource:
        files = [folder / name for name in _PACKAGE_FILES]
        _, biophysics, loader = (read_text(path) for path in files)
        for name in re.findall(r'\.input\("([^"]+)"\)', loader):
            if not (folder / name).is_file():
                raise FactoryError(f"The morphology {folder / name} is missing. Restore the file.")
            files.append(folder / name)
        mod_folder = spec.mechanisms or folder / "mechanisms"
        available = by_mechanism(mod_files_in(mod_folder))
        # Only what the cell inserts: the synapses' files do not compile under NEURON 9.
        inserted = set(re.findall(r"^\s*insert\s+(\w+)", biophysics, re.MULTILINE)) - IN_NEURON
        if missing := sorted(inserted - set(available)):
            raise FactoryError(
                f"{folder / 'biophysics.hoc'} inserts the mechanism {listing(missing)}, but "
                f"{mod_folder} has no .mod file for it. Restore {missing[0]}.mod."
            )
        mod_files = [available[name] for name in sorted(inserted)]
        hashes = hashes_by_name(folder.name, files, mod_files)
        # The file has other values too, and datasets of stock packages hold no hash of it.
        if (conditions := package_conditions(folder)) != _STOCK_CONDITIONS:
            hashes[f"{folder.name}/constants.hoc"] = hash_of(str(conditions))
        # Its scripts may name other files too. Those of the synapses are never loaded.
        named = named_files(files, folder, folder)[len(files) :]
        added = [file for file in named if not file.is_relative_to(folder / "synapses")]
        hashes |= hashes_of_reading(folder.name, added)
        return CellSource(folder.name, self, spec, mod_files, folder, hashes=hashes)


def names_a_package(names: Set[str]) -> bool:
    """Return whether a folder with files of these names looks like a Blue Brain package."""
    return len(names & set(_PACKAGE_FILES)) >= 2


def is_package(folder: Path) -> bool:
    return names_a_package({name for name in _PACKAGE_FILES if (folder / name).is_file()})


def packages_in(path: Path) -> list[Path]:
    """Return the package that a folder or a zip file is, or those directly in it."""
    if (path := unpacked(path)).is_file():
        return []
    return [path] if is_package(path) else list(filter(is_package, sorted(path.iterdir())))


def package_conditions(folder: Path) -> dict[str, float]:
    """Return the temperature and the first voltage that a package's constants.hoc gives."""
    path = folder / "constants.hoc"
    code = code_of(path) if path.is_file() else ""
    return {
        name: float(stated[1])
        if (stated := re.search(rf"\b{name}\s*=\s*(-?[\d.]+)", code))
        else usual
        for name, usual in _STOCK_CONDITIONS.items()
    }


def code_of_packages(path: Path) -> list[UserCode]:
    """Return the code of a folder of packages as one, since a column may draw any of them."""
    packages = [folder for folder in packages_in(path) if (folder / "template.hoc").is_file()]
    hashes = [one for folder in packages for one in _hashes_of(folder, "**/*.hoc", "mechanisms/*")]
    return [UserCode(packages[0] / "template.hoc", frozenset(hashes))] if packages else []


def _hashes_of(folder: Path, *patterns: str) -> list[str]:
    return [sha256(file) for pattern in patterns for file in folder.glob(pattern) if file.is_file()]
