"""Reading text as people save it, and writing files that appear whole or not at all."""

import codecs
import errno
import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from factory.support.errors import FactoryError
from factory.support.partials import PARTIAL_SUFFIX, partial_path, remove_abandoned
from factory.support.progress import log

MAX_TEXT_BYTES = 256 * 2**20
LOCK_NAME = ".lock"


def read_text(path: Path) -> str:
    """Read a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain newlines."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise FactoryError(f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MB for text.")
        data = path.read_bytes()
    except OSError as error:
        raise FactoryError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII, so a wrong guess can only garble a title or a comment.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise FactoryError(f"{path} is not a text file. Save it as plain text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def encoding_of(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def publish(partial: Path, path: Path, only_new: bool = False) -> None:
    """Give a finished file its name, once its bytes would survive a power cut."""
    with partial.open("rb") as file:
        os.fsync(file.fileno())
    if only_new:
        try:
            return os.link(partial, path)  # atomic on NFS too, and needs no lock
        except OSError:  # unless it is there, this file system has no hard links
            if path.exists():
                raise FileExistsError(errno.EEXIST, "File exists", str(path)) from None
    partial.replace(path)


@contextmanager
def claim(folder: Path, shared: bool = False, on_behalf_of: Path | None = None) -> Iterator[None]:
    """Keep other jobs out, but for those that also share.

    The lock goes with the process, however that ends. Messages name `on_behalf_of`, if given.
    """
    shown = on_behalf_of or folder
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / LOCK_NAME).open("a+") as lock:
        try:
            fcntl.flock(lock, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FactoryError(f"Another job is writing to {shown}. Wait for it to end.") from None
        except OSError:
            log.warning(f"{shown} cannot be locked: start no other job on it while this one runs.")
        yield


@contextmanager
def replacing(path: Path, only_new: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned(path.parent)
    partial = partial_path(path.parent)
    try:
        yield partial
        publish(partial, path, only_new)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder, which becomes `folder` if the block succeeds."""
    folder = folder.resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FactoryError(f"{folder} exists, and is not an empty folder. Choose another.")
    # The same name every time, so that what a killed process left is found by the next.
    digest = hashlib.sha256(os.fsencode(folder.name)).hexdigest()[:32]
    scratch = folder.with_name(f".{digest}{PARTIAL_SUFFIX}")
    partial = partial_path(scratch)
    try:
        with claim(scratch, on_behalf_of=folder):
            try:
                remove_abandoned(scratch, folders_too=True)
                partial.mkdir()
                yield partial
                partial.replace(folder)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
                (scratch / LOCK_NAME).unlink(missing_ok=True)
    finally:
        with suppress(OSError):  # it is not empty if another job has the claim
            scratch.rmdir()
