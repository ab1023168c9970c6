"""The guard that keeps an output from replacing an input, or a file of another kind.

A command may replace what it wrote earlier, and tells that from the file's own content. It calls
`check_output` for every file that it will write, before it does any work:

    SCORES = outputs.table("a table of scores", "unit,score,p_value")
    check_output(path, SCORES, inputs=[recording], force=force)
"""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factory.support.arguments import boolean
from factory.support.errors import FactoryError

_HEAD_BYTES = 2**20  # holds the heading of a table with thousands of columns
_MOST_JSON_BYTES = 256 * 2**20
_REMEDY = "Choose another output, move that file away, or replace it with `force=True`."
_REPORT_STYLE = "body { font: 15px/1.5 system-ui, sans-serif; max-width: 1200px; margin: 2em auto;"


@dataclass(frozen=True)
class Kind:
    """A kind of file that a command writes.

    Attributes:
        name: What messages call it, such as "a table of scores".
        recognises: Whether an existing file is of this kind. It may raise OSError or ValueError
            for one that is not.
    """

    name: str
    recognises: Callable[[Path], bool]

    def holds(self, path: Path) -> bool:
        """Return whether `path` is a readable file of this kind."""
        try:
            return path.is_file() and self.recognises(path)
        except (OSError, ValueError, RecursionError):
            return False


def check_output(
    path: Path | None, kind: Kind | None, inputs: Iterable[Path | None] = (), force: bool = False
) -> None:
    """Refuse to write `path` if it is an input, under any name or link, or not of this kind.

    No path, a new name and an empty file pass. `inputs` is only read if the file exists, so it may
    be a costly generator. With no `kind`, no file is replaced. With `force`, only a folder is
    refused.
    """
    force = boolean(force, "force")
    if path is None or not path.exists():
        return
    if path.is_dir():
        raise FactoryError(f"{path} is a folder, where a file is to be written. Choose another.")
    if force:
        return
    refuse_an_input(path, inputs)
    if path.is_file() and not path.stat().st_size:
        return
    if kind is None:
        raise FactoryError(f"{path} exists. {_REMEDY}")
    if not kind.holds(path):
        raise FactoryError(f"{path} exists, and is not {kind.name}. {_REMEDY}")


def refuse_an_input(path: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse to write `path` if it is one of the inputs, under any name or link."""
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise FactoryError(f"{path} is one of the inputs, and would be overwritten. {_REMEDY}")


def text(name: str, pattern: str) -> Kind:
    """Return the kind of UTF-8 file whose start matches a regular expression."""
    return Kind(name, lambda path: bool(re.match(pattern, _head(path).decode(errors="replace"))))


def table(name: str, heading: str) -> Kind:
    """Return the kind of CSV file whose whole first line matches a regular expression."""
    return text(name, f"(?:{heading})\n")


def series(name: str, heading: str) -> Kind:
    """Return the kind of CSV file with this heading whose first column is from `signed_times`.

    A user's recording or protocol may have the very same heading, so the heading cannot tell.
    """
    return text(name, rf"(?:{heading})\n(?:-.*\n)*\+\d.*\n(?!\+)")


def signed_times(time_ms: np.ndarray) -> list[str]:
    """Return the times as text, with a plus sign on the first that is not negative.

    Every reader takes "+0" for 0, and other programs do not write one sign alone.
    """
    texts = [f"{time:.10g}" for time in (time_ms + 0.0).tolist()]
    if (first := int(np.searchsorted(time_ms, 0))) < len(texts):
        texts[first] = f"+{texts[first]}"
    return texts


def json_object(name: str, *keys: str) -> Kind:
    """Return the kind of JSON file that holds an object with all of these keys."""

    def recognises(path: Path) -> bool:
        found = json.loads(path.read_bytes()) if path.stat().st_size <= _MOST_JSON_BYTES else None
        return isinstance(found, dict) and found.keys() >= set(keys)

    return Kind(name, recognises)


def report(name: str, title: str = ".*") -> Kind:
    """Return the kind of page that `write_report` makes, with a title that matches `title`."""
    start = r"<!doctype html>\n(?:<(?:html|meta) [^\n]*>\n)*"
    return text(name, rf"{start}<title>(?:{title})</title>\n<style>\s*{re.escape(_REPORT_STYLE)}")


def plot(command: str) -> Kind:
    """Return the kind of PNG file that `figures.save` makes for a command, such as "simulate"."""
    entry = b"Software\0" + plot_signature(command).encode()
    chunk = len(entry).to_bytes(4) + b"tEXt" + entry
    return Kind(f"a plot by `factory {command}`", lambda path: chunk in _head(path))


def plot_signature(command: str) -> str:
    """Return what a command's plots give as their software, in the PNG file's metadata."""
    return f"neuro-factory {command}"


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
