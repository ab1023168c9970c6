"""A published model's entry, working folder and mechanisms, as the text of its files shows them."""

import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from factory.cells.mechanisms import by_mechanism, files_in, mod_files_in
from factory.support.cache import cached
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text, sha256

SCRIPTS = (".hoc", ".oc", ".nrn", ".ses", ".py")
MOST_ZIP_BYTES = 2**31

_NAMING_OTHERS = (*SCRIPTS, ".geo", ".tem", ".mod", ".inc", ".h", "")
_QUOTED = re.compile(r"""["']([\w./ +-]{1,200})["']""")
_IMPORTED = re.compile(r"^\s*(?:from|import)\s+(\w[\w.]*)", re.MULTILINE)
_HOC_COMMENTS = re.compile(r'("(?:[^"\n\\]|\\.)*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_LOADS_BY_A_MADE_NAME = re.compile(r"""\b(?:xopen|load_file)\s*\(\s*[^"'\s]""")
_ONLY_IN_HOC = re.compile(
    r"^[ \t{]*(?:(?:xopen|load_file)\s*\(|(?:create|objref|begintemplate)[ \t]+\w)", re.MULTILINE
)
_NUMBER = r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)"
_REFUSALS = (
    re.compile(rf"\b(celsius)\s*!=\s*{_NUMBER}"),
    re.compile(rf'\bcheck_parameter\(\s*"(\w+)"\s*,\s*{_NUMBER}\s*,'),
)
_LAUNCHER = "mosinit.hoc"  # what ModelDB runs; mostly a menu of figures
_COMPILED = ("x86_64", "arm64", "aarch64")  # nrnivmodl leaves copies of the files in these.
_LEVELS_TO_THE_TOP, _DEEPEST, _MOST_FOLDERS = 3, 4, 2000
_MOST_CODE_BYTES = 2**23


def code_of(path: Path) -> str:
    """Return a script without its comments, or nothing if the file is no text."""
    try:
        text = read_text(path) if path.stat().st_size <= _MOST_CODE_BYTES else ""
    except (FactoryError, FileNotFoundError):
        return ""
    if path.suffix.lower() == ".py":
        return re.sub(r"^\s*#.*", "", text, flags=re.MULTILINE)
    return _HOC_COMMENTS.sub(lambda match: match[1] or "", text)


def is_script(path: Path) -> bool:
    """Judge by the ending, or else by the code, since hoc files may have any ending."""
    return path.suffix.lower() in SCRIPTS or bool(_ONLY_IN_HOC.search(code_of(path)))


def text_before(path: Path, start: str) -> str | None:
    """Return a script up to its first line outside any block that begins so, if it has one."""
    text, is_python = read_text(path), path.suffix.lower() == ".py"
    # Comments and strings become blanks, so that their lines and braces do not count.
    code = text if is_python else _HOC_COMMENTS.sub(lambda m: re.sub(r".", " ", m[0]), text)
    indent = "" if is_python else r"[ \t]*"
    for line in re.finditer(rf"^({indent}){re.escape(start)}", text, re.MULTILINE):
        before = code[: line.start()]
        if code[line.end(1)] != " " and (is_python or before.count("{") == before.count("}")):
            return text[: line.start()]
    return None


def unpacked(archive: Path) -> Path:
    """Return a zip file's content, in the cache. Any other path is returned as it is."""
    if archive.suffix.lower() != ".zip" or not archive.is_file():
        return archive

    def unpack(folder: Path) -> None:
        try:
            with zipfile.ZipFile(archive) as file:
                if sum(item.file_size for item in file.infolist()) > MOST_ZIP_BYTES:
                    raise FactoryError(f"{archive} holds over 2 GB. Unpack it yourself.")
                file.extractall(folder / "model")
        except (zipfile.BadZipFile, RuntimeError, NotImplementedError) as error:
            raise FactoryError(f"Cannot unpack {archive}: {error}. Unpack it yourself.") from None

    folder = cached("models", [sha256(archive)], unpack) / "model"
    inside = [path for path in folder.glob("[!.]*") if path.name != "__MACOSX"]
    return inside[0] if len(inside) == 1 and inside[0].is_dir() else folder


def runs_in_neuron(path: Path) -> bool:
    """Return false for a Python script that only makes or plots a model."""
    if path.suffix.lower() == ".py":
        return "neuron" in {name.partition(".")[0] for name in _IMPORTED.findall(code_of(path))}
    return path.suffix.lower() in SCRIPTS


def find_entry(folder: Path, remark: str = "") -> Path:
    """Return the script that no other loads; of several, the one that the launcher names."""
    scripts = _scripts_in([folder])
    if not any(path.name != _LAUNCHER for path in scripts):
        scripts = _scripts_in(_folders_under(folder))
    if not scripts:
        raise FactoryError(
            f"{folder} holds no cell. cell.path takes a Blue Brain package (a folder with "
            "template.hoc), a folder of such packages, or a model's script, folder or zip file."
        )
    others = [p for p in scripts if p.name != _LAUNCHER and p.suffix.lower() != ".ses"] or scripts
    loaded = {file for p in others for file in named_files([p], p.parent, folder) if file != p}
    candidates = [path for path in others if path not in loaded] or others
    launcher = code_of(folder / _LAUNCHER).replace("\\", "")  # a button's action is in quotes
    launched = {folder / name for name in re.findall(r"[\w./+-]+", launcher)}
    if len(chosen := [path for path in others if path in launched]) == 1:
        candidates = chosen if chosen[0] in candidates else candidates
    if len(candidates) > 1:
        names = listing((path.relative_to(folder) for path in candidates), 20)
        raise FactoryError(
            f"{remark}{folder} holds {names}. Set cell.path to the one that builds the cell."
        )
    return candidates[0]


def named_files(files: Sequence[Path], working: Path, top: Path) -> list[Path]:
    """Return these files and all under `top` that their code names. The rest is private."""
    found = list(files)
    for path in found:
        text = code_of(path) if path.suffix.lower() in _NAMING_OTHERS else ""
        modules = [name.replace(".", "/") + ".py" for name in _IMPORTED.findall(text)]
        for name in dict.fromkeys(_QUOTED.findall(text) + modules):
            for other in ((path.parent / name).resolve(), (working / name).resolve()):
                if other.is_relative_to(top) and other not in found and other.is_file():
                    found.append(other)
    return found


@dataclass(frozen=True)
class ModelFiles:
    entry: Path
    others: tuple[Path, ...] = ()  # The recipe names these.

    @cached_property
    def landmark(self) -> Path | None:
        """The nearest launcher or read-me at or above the entry, which marks the model's top."""
        for folder in self.entry.parents[: _LEVELS_TO_THE_TOP + 1]:
            for path in sorted(folder.glob("[mMrR]*")):
                if path.name == _LAUNCHER or path.stem.lower() == "readme":
                    return path
        return None

    @property
    def top(self) -> Path:
        return (self.landmark or self.entry).parent

    @cached_property
    def working_folder(self) -> Path:
        """The folder from which most names in the code are files; else the entry's own."""
        folders = [folder for folder in self.entry.parents if folder.is_relative_to(self.top)]
        return max(folders, key=lambda folder: len(self._named_from(folder)))

    def folder_to_load(self, script: Path) -> Path:
        """Return where to load a script from. Some rely on load_file entering their folder."""
        names = [name for name in _QUOTED.findall(code_of(script)) if Path(name).suffix in SCRIPTS]
        folders = self.working_folder, script.parent
        return max(folders, key=lambda folder: sum((folder / name).is_file() for name in names))

    @cached_property
    def files(self) -> list[Path]:
        return self._named_from(self.working_folder)

    @property
    def named_by_hoc(self) -> list[Path]:
        scripts = [path for path in self.files if path.suffix.lower() != ".py" and is_script(path)]
        return named_files(scripts, self.working_folder, self.top)

    @cached_property
    def code(self) -> str:
        readable = (*_NAMING_OTHERS, ".json")
        return "\n".join(code_of(path) for path in self.files if path.suffix.lower() in readable)

    @property
    def demanded(self) -> dict[str, float]:
        """The globals, such as celsius, that an e-model states only by refusing other values."""
        stated = {(name, float(x)) for check in _REFUSALS for name, x in check.findall(self.code)}
        names = [name for name, _ in stated]
        return {name: value for name, value in stated if names.count(name) == 1}

    def find_mod_files(self, needed: Set[str] = frozenset()) -> list[Path]:
        """Look beside the entry, then where the launcher says, then in the one folder in use.

        Cells may share a folder above their entries, which counts if it has all that is `needed`.
        """
        home = self.entry.parent
        usual = home / "mechanisms", home / "mod", home, home / "modfiles"
        if beside := next(filter(None, map(mod_files_in, usual)), []):
            return beside
        if stated := self._stated_mod_files():
            return stated
        for above in home.parents[:_LEVELS_TO_THE_TOP] if needed else ():
            for name in ("mechanisms", "mod", "modfiles"):
                if needed <= by_mechanism(shared := mod_files_in(above / name)).keys():
                    return shared
        sets = [files for files in map(mod_files_in, _folders_under(self.top)) if files]
        # A folder within one of mechanisms holds spares.
        homes = {files[0].parent for files in sets} - {self.top}
        sets = [files for files in sets if homes.isdisjoint(files[0].parent.parents)]
        # Names may be put together at run time, but ModelDB's mechanisms belong to their model.
        is_published = len(sets) == 1 and any(
            (folder / _LAUNCHER).is_file() for folder in (self.top, sets[0][0].parent)
        )
        useful = [files for files in sets if is_published or self._inserts_any(files)]
        if len(useful) > 1:
            folders = listing((files[0].parent for files in useful), 10)
            raise FactoryError(
                f"The mechanisms of {self.entry} may be in {folders}. Set cell.mechanisms."
            )
        return useful[0] if useful else []

    def used(self, mod_files: Sequence[Path]) -> list[Path]:
        """Return the files whose mechanism or functions the code mentions."""
        texts, found = [self.code], []
        if _LOADS_BY_A_MADE_NAME.search(self.code):
            texts += map(code_of, _scripts_in(_folders_under(self.top)))
        words = set(re.findall(r"\w+", "\n".join(texts)))
        words |= {word.split("_", n)[-1] for word in words for n in range(1, word.count("_") + 1)}
        for name, path in by_mechanism(mod_files).items():
            text = read_text(path)
            is_library = re.search(r"\bSUFFIX\s+nothing\b", text)
            routines = re.findall(r"\b(?:FUNCTION|PROCEDURE)\s+(\w+)", text) if is_library else []
            if not words.isdisjoint([name, *routines]):
                found.append(path)
        return found

    def _stated_mod_files(self) -> list[Path]:
        """Return those in the folders that a launcher names, as in `//moddir mod more`."""
        launcher = self.top / _LAUNCHER
        stated = re.search(r"//moddir +(.*)", read_text(launcher)) if launcher.is_file() else None
        folders = [(self.top / name).resolve() for name in stated[1].split()] if stated else []
        return [file for f in folders if f.is_relative_to(self.top) for file in mod_files_in(f)]

    def _inserts_any(self, mod_files: list[Path]) -> bool:
        names = "|".join(re.escape(name) for path in mod_files for name in by_mechanism([path]))
        return bool(re.search(rf"""(?:\binsert\s+|\bnew\s+|["']|\bh\.)(?:{names})\b""", self.code))

    def _named_from(self, working: Path) -> list[Path]:
        return named_files([self.entry, *self.others], working, self.top)


def _scripts_in(folders: Iterable[Path]) -> list[Path]:
    """Return the scripts that hold any code."""
    return [p for folder in folders for p in files_in(folder, *SCRIPTS) if code_of(p).strip()]


def _folders_under(top: Path) -> Iterator[Path]:
    for count, (place, folders, _) in enumerate(os.walk(top)):
        if count == _MOST_FOLDERS:
            return
        yield Path(place)
        is_deepest = len(Path(place).relative_to(top).parts) == _DEEPEST
        own = (name for name in folders if not (name.startswith((".", "__")) or name in _COMPILED))
        folders[:] = [] if is_deepest else sorted(own)
