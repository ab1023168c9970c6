"""The memory of which code this user has run, so that nobody else's runs unasked.

It lies in the user's cache, and knows files by their content as it is at the time of asking.
"""

import hashlib
import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import packages_distributions
from pathlib import Path
from typing import Any

from factory.support.cache import cache_folder
from factory.support.errors import FactoryError
from factory.support.files import replacing, sha256

# What Python or hoc may pick up from a folder by its name alone.
_LOADABLE = ("*.py", "*.pyc", "*.so", "*.hoc", "*/__init__.*")


class NeedsConsent(FactoryError):
    """Going on would run code that the user has not named, asked for or run before."""


@dataclass(frozen=True)
class UserCode:
    """A model's own code, as far as it is known before any of it runs."""

    entry: Path  # the file that is run first
    hashes: frozenset[str]  # SHA-256 of all that is known to be run or compiled with it
    calls: str = ""  # the keys of the recipe that say what to call in it, and with what


def remember(code: UserCode, read: Iterable[Path] = ()) -> None:
    """Note that the user has run this code, and which files it read."""
    home, files = code.entry.parent, sorted(read)
    folders = {home, *(file.parent for file in files)}
    with suppress(OSError):  # without the note, the user is merely asked again
        record = {
            "home": str(home),
            "hashes": sorted(code.hashes),
            "read": {os.path.relpath(file, home): sha256(file) for file in files},
            "beside": {os.path.relpath(folder, home): _loadable(folder) for folder in folders},
        }
        text = json.dumps(record, sort_keys=True)
        if not (path := _records_of(code) / f"{_digest(text)}.json").exists():
            with replacing(path) as partial:
                partial.write_text(text)


def has_run(code: UserCode) -> bool:
    """Tell whether the user has run these very files before, here or in another folder."""
    return any(_records_covering(code))


def read_before(code: UserCode) -> set[Path]:
    """Return the files that this code read when the user ran it, and that are as they were."""
    names = {name for record in _records_covering(code) for name in record["read"]}
    paths = {Path(os.path.normpath(code.entry.parent / name)) for name in names}
    return set(filter(Path.is_file, paths))


def _records_covering(code: UserCode) -> Iterator[dict[str, Any]]:
    for path in _records_of(code).glob("*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):  # if damaged
            if _covers(record := json.loads(path.read_text()), code):
                yield record


def _covers(record: dict[str, Any], code: UserCode) -> bool:
    home = code.entry.parent
    if not code.hashes <= {*record["hashes"], *record["read"].values()}:
        return False
    for name, expected in record["read"].items():
        # A release moves the files that its recipe names, and those are among the hashes.
        is_there = (home / name).exists()
        if not (sha256(home / name) == expected if is_there else expected in code.hashes):
            return False
    added = [
        name
        for folder, known in record["beside"].items()
        for name in _loadable(home / folder)
        if name not in known
    ]
    if record["home"] == str(home):  # where users go on writing scripts of their own
        added = list(filter(_hides_a_module, added))
    return not added


def _loadable(folder: Path) -> list[str]:
    found = (path for pattern in _LOADABLE for path in folder.glob(pattern))
    return sorted(path.relative_to(folder).as_posix() for path in found)


def _hides_a_module(name: str) -> bool:
    """Tell whether a file might be loaded in the place of Python's, a package's or NEURON's."""
    module = Path(name).parts[0].partition(".")[0]
    is_installed = module in sys.stdlib_module_names or module in packages_distributions()
    return is_installed or name.endswith(".hoc")


def _records_of(code: UserCode) -> Path:
    """Return the folder of the user's own records: users may share a cache, but not consent."""
    return cache_folder() / f"consent-{os.getuid()}" / _digest(sha256(code.entry) + code.calls)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
