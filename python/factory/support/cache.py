"""Compiled code, kept between runs under a hash of everything that it was made from.

Each entry lists the checksums of its files. One that has lost a file, as in a purge of scratch
space, or whose files have changed, is built again before it is used.
"""

import fcntl
import functools
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Container, Iterable
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path
from zlib import crc32

from factory.support.errors import FactoryError
from factory.support.partials import partial_path, remove_abandoned

Entries = dict[tuple[str, str], dict[str, bytes]]  # by topic and key, each file's content

_CHECKSUMS = ".checksums.json"

_used: set[Path] = set()


def cache_folder() -> Path:
    """Return `FACTORY_CACHE`, the user's cache folder, or a temporary one if that is read-only."""
    if chosen := os.environ.get("FACTORY_CACHE"):
        candidates = [Path(chosen)]
    else:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        private = Path(tempfile.gettempdir(), f"neuro-factory-{os.getuid()}")
        candidates = [Path(home, "neuro-factory"), private]
    for folder in candidates:
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError:
            continue
        # Code is loaded from here, so another user's folder will not do unless it was asked for.
        if chosen or (os.access(folder, os.W_OK) and folder.stat().st_uid == os.getuid()):
            return folder.absolute()
    raise FactoryError(f"Cannot use {candidates[0]} as the cache. Set FACTORY_CACHE to a folder.")


def cached(topic: str, ingredients: Iterable[str | bytes], build: Callable[[Path], None]) -> Path:
    """Return the folder that `build` filled for these ingredients. A failure leaves nothing."""
    digest = hashlib.sha256()
    for item in ingredients:
        digest.update(hashlib.sha256(item.encode() if isinstance(item, str) else item).digest())
    entry = cache_folder() / topic / digest.hexdigest()[:32]
    _used.add(entry)
    _fill(entry, build)
    return entry


@functools.cache
def own_code(*folders: str) -> str:
    """Return a hash of NEURON's version and of the code in these folders of the package."""
    root, digest = Path(__file__).parents[1], hashlib.sha256(version("neuron").encode())
    for folder in folders:
        for path in sorted((root / folder).rglob("*")):
            if path.suffix in (".py", ".mod", ".inc", ".hoc"):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def used_entries(known: Container[tuple[str, str]] = ()) -> Entries:
    """Return what this process has taken from the cache, for nodes that do not share it."""
    return {
        (entry.parent.name, entry.name): {
            str(path.relative_to(entry)): path.read_bytes()
            for path in entry.rglob("*")
            if path.is_file()
        }
        for entry in _used.copy()
        if (entry.parent.name, entry.name) not in known and entry.is_dir()
    }


def add_entries(entries: Entries) -> None:
    def write(files: dict[str, bytes], folder: Path) -> None:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)

    cache = cache_folder()
    for (topic, key), files in entries.items():
        _used.add(cache / topic / key)
        _fill(cache / topic / key, functools.partial(write, files))


def _fill(entry: Path, build: Callable[[Path], None]) -> None:
    if _is_intact(entry):
        return
    entry.parent.mkdir(exist_ok=True)
    with ExitStack() as stack:
        # Lustre may have no locks. Processes then build side by side, and the first rename wins.
        # No marker file stands in for one, since a killed build would leave it for ever.
        with suppress(OSError):
            fcntl.flock(stack.enter_context(entry.with_suffix(".lock").open("a")), fcntl.LOCK_EX)
        if _is_intact(entry):
            return
        remove_abandoned(entry.parent, folders_too=True)
        partial = partial_path(entry.parent)
        partial.mkdir()
        stack.callback(shutil.rmtree, partial, ignore_errors=True)
        build(partial)
        _write_checksums(partial)
        try:
            partial.rename(entry)
        except OSError:
            if not entry.exists():
                raise
            if not _is_intact(entry):
                _repair(entry, partial)


def _write_checksums(folder: Path) -> None:
    """List the files' checksums, unless the entry came from another node with its own."""
    if not (folder / _CHECKSUMS).exists():
        files = (path for path in folder.rglob("*") if path.is_file())
        checksums = {str(path.relative_to(folder)): crc32(path.read_bytes()) for path in files}
        (folder / _CHECKSUMS).write_text(json.dumps(checksums))


def _is_intact(entry: Path) -> bool:
    """Return whether every file that was built is there, unchanged. Later files do not count."""
    try:
        checksums = dict(json.loads((entry / _CHECKSUMS).read_bytes()))
        return all(crc32((entry / name).read_bytes()) == crc for name, crc in checksums.items())
    except (OSError, ValueError, TypeError):
        return False


def _repair(entry: Path, built: Path) -> None:
    """Move a new build into a damaged entry, a file at a time and the checksums last.

    The folder itself stays, and no file in it is ever absent or half written, since other
    processes may have its libraries loaded or use it as their working folder.
    """
    paths = sorted(built.rglob("*"), key=lambda path: (path == built / _CHECKSUMS, path))
    for path in [built, *paths]:
        place = entry / path.relative_to(built)
        if path.is_dir():
            if place.is_file():
                place.unlink(missing_ok=True)
            place.mkdir(exist_ok=True)
        else:
            path.replace(place)
