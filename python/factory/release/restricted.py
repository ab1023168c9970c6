"""Recognising files that a release may not pass on, however they are named or packed."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from factory.cells.formats.blue_brain import BLUE_BRAIN_TERMS, is_package, names_a_package

UNREADABLE = "an archive that cannot be looked into, and may hold a restricted package"

_HEAD_BYTES, _DEEPEST_ARCHIVE, _DEEPEST_IN_A_PACKAGE = 2**14, 8, 2
_OWNER = re.compile(rb"EPFL-BBP|BBP/EPFL|BLUE\s+BRAIN\s+PROJECT", re.IGNORECASE)
_LICENCE = re.compile(rb"NonCommercial-ShareAlike|by-nc-sa", re.IGNORECASE)
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_OTHER_ARCHIVES = (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07", b"\x28\xb5\x2f\xfd")
_DAMAGED = (
    OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, tarfile.TarError,
    zipfile.BadZipFile,
)  # fmt: skip


def restriction_on(file: Path) -> str:
    """Return why a file is not to be passed on, or nothing if no reason is known."""
    folders = {f for path in (file, file.resolve()) for f in path.parents[:_DEEPEST_IN_A_PACKAGE]}
    if any(map(is_package, folders)):
        return BLUE_BRAIN_TERMS
    with file.open("rb") as stream:
        try:
            return _restriction_in(stream, 0)
        except _DAMAGED:
            return UNREADABLE


def _restriction_in(stream: IO[bytes], depth: int) -> str:
    head = stream.read(_HEAD_BYTES)
    if _OWNER.search(head) and _LICENCE.search(head):
        return BLUE_BRAIN_TERMS
    if head.startswith(_OTHER_ARCHIVES) or depth > _DEEPEST_ARCHIVE:
        return UNREADABLE
    folders: dict[PurePosixPath, set[str]] = {}
    for name, member in _members(stream, head, is_a_file=not depth):
        path = PurePosixPath(name.replace("\\", "/"))
        (names := folders.setdefault(path.parent, set())).add(path.name)
        if names_a_package(names):
            return BLUE_BRAIN_TERMS
        if found := _restriction_in(member, depth + 1):
            return found
    return ""


def _members(stream: IO[bytes], head: bytes, is_a_file: bool) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield what an archive or a compressed file holds, which its first bytes tell."""
    stream.seek(0)
    if module := next((m for start, m in _COMPRESSED.items() if head.startswith(start)), None):
        with module.open(stream) as content:
            yield "", content
    elif head[257:262] == b"ustar":
        with tarfile.open(fileobj=stream, mode="r:") as tar:
            yield from ((item.name, tar.extractfile(item)) for item in tar if item.isfile())  # type: ignore[misc]
    # A zip file may follow any other bytes, but looking for that means reading to the end.
    elif head.startswith(b"PK\3\4") or (is_a_file and zipfile.is_zipfile(stream)):
        with zipfile.ZipFile(stream) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as member:
                    yield entry.filename, member
