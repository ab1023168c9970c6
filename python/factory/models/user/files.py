"""The files that make up a user's model. They are found by reading it, never by running it."""

import ast
import os
from collections.abc import Iterator, Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from factory.support.errors import FactoryError
from factory.support.file_watch import AS_READ

MOST_FILES = 10_000


def model_files(model: Path, listed: Sequence[str]) -> list[Path]:
    """Return the model's file, the listed ones, and all that they import from its folder."""
    root, found = model.parent, set[Path]()
    waiting = [model, *(file for name in listed for file in listed_files(root, name))]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            if file == model or file.suffix == ".py":
                waiting += _imported_files(file, root)
    if len(found) > MOST_FILES:
        raise FactoryError(f"{model} has over {MOST_FILES:,} files. List fewer in `files`.")
    return sorted(found)


def parse(file: Path) -> ast.Module:
    try:
        return ast.parse(file.read_bytes(), str(file))
    except (SyntaxError, ValueError) as error:
        if line := getattr(error, "lineno", None):
            raise FactoryError(f"{file}, line {line}: SyntaxError: {error.args[0]}") from None
        raise FactoryError(f"{file} is not Python text in UTF-8. Save it as that.") from None


def listed_files(root: Path, name: str) -> list[Path]:
    path = root / name
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise FactoryError(
            f"files: {name} must be a path within the model's folder, {root}. Move or link it "
            "there."
        )
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise FactoryError(f"files: {path} does not exist.")
    return [
        file
        for file in path.rglob("*")
        if file.is_file()
        and not any(part.startswith((".", "__pycache__")) for part in file.relative_to(path).parts)
    ]


def path_of(name: str, root: Path) -> Path:
    """Return the file that a hash of a file as read is named for."""
    return Path(os.path.normpath(root / name.removesuffix(AS_READ)))


def _imported_files(file: Path, root: Path) -> Iterator[Path]:
    package = file.parent.relative_to(root).parts
    for node in ast.walk(parse(file)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _module_files(root, alias.name.split("."))
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            for alias in node.names:  # each may be a module of that package
                yield from _module_files(root, [*start, *module, alias.name])


def _module_files(root: Path, dotted: Sequence[str]) -> Iterator[Path]:
    """Yield the files of a module and of the packages above it that are in the folder."""
    for depth, name in enumerate(dotted):
        folder = root.joinpath(*dotted[:depth])
        candidates = [folder / f"{name}{suffix}" for suffix in (".py", *EXTENSION_SUFFIXES)]
        yield from filter(Path.is_file, [folder / name / "__init__.py", *candidates])
