"""Compiled code, kept between runs under a hash of everything that it was made from."""

import fcntl
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Container, Iterable
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path

from factory.support.errors import FactoryError
from factory.support.partials import partial_path

Entries = dict[tuple[str, str], dict[str, bytes]]  # by topic and key, each file's content

_used: set[Path] = set()


def cache_folder() -> Path:
    """`FACTORY_CACHE`, the user's cache folder, or a temporary one where that is read-only."""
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
    """The folder that `build` filled for these ingredients. A failed build leaves nothing."""
    digest = hashlib.sha256()
    for item in ingredients:
        digest.update(hashlib.sha256(item.encode() if isinstance(item, str) else item).digest())
    entry = cache_folder() / topic / digest.hexdigest()[:32]
    _used.add(entry)
    _fill(entry, build)
    return entry


@functools.cache
def own_code(*folders: str) -> str:
    """An ingredient that changes with NEURON's version, and with this package's code in these."""
    root, digest = Path(__file__).parents[1], hashlib.sha256(version("neuron").encode())
    for folder in folders:
        for path in sorted((root / folder).rglob("*")):
            if path.suffix in (".py", ".mod", ".inc", ".hoc"):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def used_entries(known: Container[tuple[str, str]] = ()) -> Entries:
    """What this process has taken from the cache, for nodes that do not share the folder."""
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
    if entry.is_dir():
        return
    entry.parent.mkdir(exist_ok=True)
    with ExitStack() as stack:
        # Lustre may have no locks. Processes then build side by side, and the first rename wins.
        # No marker file stands in for one, since a killed build would leave it for ever.
        with suppress(OSError):
            fcntl.flock(stack.enter_context(entry.with_suffix(".lock").open("a")), fcntl.LOCK_EX)
        if entry.is_dir():
            return
        partial = partial_path(entry.parent)
        partial.mkdir()
        stack.callback(shutil.rmtree, partial, ignore_errors=True)
        build(partial)
        try:
            partial.rename(entry)
        except OSError:
            if not entry.is_dir():
                raise
