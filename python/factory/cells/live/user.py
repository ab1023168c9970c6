"""A user's own model: a hoc or Python file that builds a cell, or defines how to."""

import os
import re
import runpy
import sys
import tempfile
import traceback
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from neuron import h, hoc

from factory.cells.live.cell import Cell, Section
from factory.cells.sources import CellSource
from factory.support.errors import FactoryError, listing, suggest
from factory.support.files import read_text


def build(source: CellSource) -> Cell:
    path = source.path
    os.chdir(path.parent)
    try:
        namespace, makers = _run_python(path) if path.suffix.lower() == ".py" else _run_hoc(path)
        instance = _instantiate(source, namespace, makers)
    except FactoryError:
        raise
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise FactoryError(f"{path}{line}: {type(error).__name__}: {error}") from None
    if not list(h.allsec()):
        raise FactoryError(
            f"{path} builds no sections. Set cell.template to the template, class or function "
            f"that builds the cell{f' (it defines {listing(makers)})' if makers else ''}."
        )
    return Cell(section_lists(namespace) | section_lists(instance), owner=(namespace, instance))


def run_hoc(text: str, origin: Path) -> None:
    """Run hoc text. It goes through a copy, because hoc reads only ASCII."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, origin.name)
        copy.write_bytes(text.replace("\u00a0", " ").encode("ascii", errors="replace") + b"\n")
        try:
            h.xopen(str(copy))  # unlike load_file, it stays in the working folder
        except RuntimeError:
            raise FactoryError(f"{origin} stops with a hoc error.") from None


def section_lists(holder: Any) -> dict[str, list[Section]]:
    """The SectionLists, and Python lists of sections, that an object holds by name."""
    found = {}
    for name in dir(holder):
        try:
            value = getattr(holder, name)
        except Exception:  # hoc lists names that Python cannot reach
            continue
        if isinstance(value, hoc.SectionList) or (
            isinstance(value, list | tuple) and all(isinstance(v, h.Section) for v in value)
        ):
            found[name] = list(value)
    return found


def _run_hoc(path: Path) -> tuple[Any, list[str]]:
    text = read_text(path)
    known = set(dir(h))
    run_hoc(text, path)
    created = {name: getattr(h, name, None) for name in set(dir(h)) - known if _is_plain(name)}
    return SimpleNamespace(**created), re.findall(r"^\s*begintemplate\s+(\w+)", text, re.MULTILINE)


def _is_plain(name: str) -> bool:
    """Whether Python can fetch a hoc name without an error."""
    try:
        getattr(h, name)
    except Exception:
        return False
    return True


def _run_python(path: Path) -> tuple[Any, list[str]]:
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True  # the model's folder is only ever read
    names = runpy.run_path(str(path), run_name="cell_model")
    makers = [
        name
        for name, value in names.items()
        if callable(value) and getattr(value, "__module__", "") == "cell_model"
    ]
    return SimpleNamespace(**names), makers


def _instantiate(source: CellSource, namespace: Any, makers: list[str]) -> Any:
    name = source.spec.template
    if name is None:
        if list(h.allsec()) or len(makers) != 1:
            return None
        name = makers[0]
    if not hasattr(namespace, name):
        raise FactoryError(
            f"cell.template: {source.path} does not define '{name}'. {suggest(name, makers)}"
        )
    return getattr(namespace, name)()
