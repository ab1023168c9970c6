"""Compiled code, kept between runs under a hash of everything that it was made from."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from filelock import FileLock

from factory.support.errors import FactoryError
from factory.support.files import partial_path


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
    if entry.is_dir():
        return entry
    entry.parent.mkdir(exist_ok=True)
    with FileLock(entry.with_suffix(".lock")):
        if not entry.is_dir():
            partial = partial_path(entry.parent)
            partial.mkdir()
            try:
                build(partial)
                partial.rename(entry)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
    return entry
