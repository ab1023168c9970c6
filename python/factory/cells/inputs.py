"""The files that a cell is built from, so that a release can carry them and no others."""

import re
from pathlib import Path

from factory.cells.mechanisms import mod_files_in
from factory.cells.sources import cells_at
from factory.cells.spec import CellSpec
from factory.recipe.schema import InputFiles
from factory.support.files import read_text

_CODE = (".hoc", ".py", ".mod", ".inc", ".h")
_QUOTED = re.compile(r"""["']([\w./ +-]{1,200})["']""")
_IMPORTED = re.compile(r"^\s*(?:from|import)\s+(\w[\w.]*)", re.MULTILINE)


def files_of_cells(path: Path, spec: CellSpec) -> InputFiles:
    """`path` is one of `cell.path`, or `cell.mechanisms`."""
    root = path.parent
    if path not in (spec.path or ()):
        return InputFiles(root, _with_named_files(mod_files_in(path), path))
    files, terms = [], ""
    for cell in cells_at(path, spec):
        if cell.kind == "blue-brain":
            files += [file for file in sorted(cell.path.rglob("*")) if file.is_file()]
            terms = "CC BY-NC-SA 4.0, as the Blue Brain Project publishes its cells"
        else:
            own = [] if spec.mechanisms else cell.mod_files
            files += _with_named_files([cell.path, *own], cell.path.parent)
    return InputFiles(root, files, terms)


def _with_named_files(files: list[Path], home: Path) -> list[Path]:
    """And every file under `home` that their code names. The rest of a user's folder is private."""
    found = list(files)
    for path in found:
        text = read_text(path) if path.suffix.lower() in _CODE else ""
        modules = [name.replace(".", "/") + ".py" for name in _IMPORTED.findall(text)]
        for name in _QUOTED.findall(text) + modules:
            for other in ((path.parent / name).resolve(), (home / name).resolve()):
                if other.is_relative_to(home) and other not in found and other.is_file():
                    found.append(other)
    return found
