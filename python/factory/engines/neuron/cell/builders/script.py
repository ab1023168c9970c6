"""A user's own model: a hoc or Python file that builds a cell, or defines how to."""

import ast
import os
import re
import sys
import tempfile
import traceback
from contextlib import suppress
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from neuron import h, hoc, nrn

from factory.cells.model_files import text_before
from factory.cells.sources import CellSource
from factory.cells.spec import parse_call
from factory.engines.neuron.cell.cell import Cell, Section
from factory.engines.neuron.cell.paths import hoc_path, model_argument
from factory.support.errors import FactoryError, listing, suggest
from factory.support.files import read_text
from factory.support.installed import import_from_source

# A comment is matched whole, so that a quote in it starts no string.
_STRING_OR_ACCENT = re.compile(
    r"""//[^\n]*|/\*.*?\*/|"(?:\\.|[^"\\\n])*"|[^\x00-\x7f]""", re.DOTALL
)
_LIKE_A_PATH = re.compile(r"""^".*(/.*|\.\w+)"$""")


def build(source: CellSource) -> Cell:
    path, spec, files = source.path, source.spec, source.files
    assert files
    os.environ["MPLBACKEND"] = "Agg"  # a demo's plot must not wait for a window
    import_from_source()
    h.load_file("nrngui.hoc")  # old models take its library for granted
    if "ismenu" in files.code:  # the launchers of many old demos set this before they load them
        h("ismenu = 0")
    for name, value in files.demanded.items():
        if h.name_declared(name):
            setattr(h, name, value)
    names: dict[str, Any] = {}
    try:
        for path in (*spec.load, source.path):
            os.chdir(files.folder_to_load(path))
            run = _run_python if path.suffix.lower() == ".py" else _run_hoc
            found, makers = run(path, spec.until if path == source.path else None)
            names |= found
        os.chdir(files.working_folder)
        namespace = SimpleNamespace(**names)
        instance = _instantiate(source, namespace, makers)
        if spec.setup:
            _call(spec.setup, [instance, namespace, h])
    except FactoryError:
        raise
    except (Exception, SystemExit) as error:
        needs = "argument" in str(error) and not spec.arguments
        remedy = " Give what it needs as cell.arguments." if needs else ""
        raise FactoryError(describe_failure(error, path) + remedy) from None
    if not list(h.allsec()):
        defined = f" (it defines {listing(makers)})" if makers else ""
        raise FactoryError(
            f"{path} builds no sections. Set cell.template to the template, class or function "
            f"that builds the cell{defined}, or cell.setup to the procedure that does."
        )
    return Cell(section_lists(namespace) | section_lists(instance), owner=(namespace, instance))


def describe_failure(error: BaseException, path: Path) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    line = f", line {frames[-1].lineno}" if frames else ""
    return f"{path}{line}: {type(error).__name__}: {error}"


def run_hoc(text: str, origin: Path) -> None:
    """Run hoc text. It goes through a copy, because hoc reads only ASCII outside its strings."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, origin.name)
        copy.write_bytes(_STRING_OR_ACCENT.sub(_for_hoc, text).encode() + b"\n")
        try:
            h.xopen(hoc_path(copy))  # unlike load_file, it stays in the working folder
        except RuntimeError:
            raise FactoryError(f"{origin} stops with a hoc error.") from None


def _for_hoc(match: re.Match[str]) -> str:
    """Drop accents, which could come back in section names, unless a string names a file."""
    if _LIKE_A_PATH.search(match[0]):
        return match[0]
    return match[0].replace("\u00a0", " ").encode("ascii", errors="replace").decode()


def section_lists(holder: Any) -> dict[str, list[Section]]:
    """Return the SectionLists and Python lists of sections that an object holds."""
    found = {}
    for name in dir(holder):
        with suppress(Exception):  # hoc lists names that Python cannot reach, and deleted sections
            value = getattr(holder, name)
            if isinstance(value, hoc.SectionList) or (
                isinstance(value, list | tuple) and all(isinstance(v, nrn.Section) for v in value)
            ):
                found[name] = list(value)
    return found


def _run_hoc(path: Path, until: str | None) -> tuple[dict[str, Any], list[str]]:
    # Demos end in quit().
    cuts = (text_before(path, start) for start in (until, "quit()") if start)
    text = min((cut for cut in cuts if cut is not None), key=len, default=read_text(path))
    known = set(dir(h))
    try:
        run_hoc(text, path)
    except FactoryError as error:
        has_demo = h.t > 0 or text_before(path, "run()") is not None
        if until or not has_demo:
            raise
        remedy = 'If that is in its demo, load it only so far, as with cell.until = "run()".'
        raise FactoryError(f"{error} {remedy}") from None
    created = {}
    for name in set(dir(h)) - known:
        with suppress(Exception):  # Python cannot fetch every hoc name
            created[name] = getattr(h, name)
    return created, re.findall(r"^\s*begintemplate\s+(\w+)", text, re.MULTILINE)


def _run_python(path: Path, until: str | None) -> tuple[dict[str, Any], list[str]]:
    sys.path[:0] = [str(path.parent), str(Path.cwd())]
    sys.argv = [str(path)]
    sys.dont_write_bytecode = True  # the model's folder is only ever read
    module = sys.modules["cell_model"] = ModuleType("cell_model")
    module.__file__, names = str(path), vars(module)
    code = (text_before(path, until) or "") if until else path.read_bytes()
    try:
        exec(compile(code, str(path), "exec"), names)
    except SystemExit as ending:  # A demo may exit.
        if ending.code:
            raise
    makers = [
        name
        for name, value in names.items()
        if callable(value) and getattr(value, "__module__", "") == "cell_model"
    ]
    return names, makers


def _instantiate(source: CellSource, namespace: Any, makers: list[str]) -> Any:
    spec = source.spec
    name = spec.template
    given = spec.arguments or ([spec.morphology] if spec.morphology else [])
    if name is None:
        classes = [maker for maker in makers if isinstance(getattr(namespace, maker, None), type)]
        candidates = classes or makers
        is_set_up = spec.setup and parse_call(spec.setup)[0] in candidates
        if given and len(candidates) != 1:
            raise FactoryError(
                f"Set cell.template to what takes the arguments. {suggest('', candidates)}"
            )
        if not given and (list(h.allsec()) or len(candidates) != 1 or is_set_up):
            return None
        name = candidates[0]
    if not hasattr(namespace, name):
        raise FactoryError(
            f"cell.template: {source.path} does not define '{name}'. {suggest(name, makers)}"
        )
    if isinstance(given, dict):
        return getattr(namespace, name)(
            **{key: model_argument(value, source.path) for key, value in given.items()}
        )
    return getattr(namespace, name)(*(model_argument(value, source.path) for value in given))


def _call(text: str, holders: list[Any]) -> None:
    def find(name: str) -> Any:
        for holder in holders:
            if hasattr(holder, name):
                return getattr(holder, name)
        raise FactoryError(f"cell.setup: the model defines no '{name}'.")

    name, arguments = parse_call(text)
    find(name)(*(find(a.id) if isinstance(a, ast.Name) else ast.literal_eval(a) for a in arguments))
