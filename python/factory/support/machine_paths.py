"""Keeping the paths of this machine out of what is stored or published."""

import mmap
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class MachinePaths:
    """Absolute paths: those in the given folders and the user's home, and any of this machine."""

    def __init__(self, folders: Iterable[Path]) -> None:
        # A mere /tmp or /data tells nothing of a machine, and any text may hold it.
        known = {str(folder) for folder in folders if len(folder.parts) > 2}
        known |= {str(Path.home())} - {"/"}
        self._known = sorted(known, key=len, reverse=True)
        tops = {*os.listdir("/"), *(Path(folder).parts[1] for folder in known)}  # noqa: PTH208
        starts = "|".join(map(re.escape, [*self._known, *(f"/{top}" for top in sorted(tops))]))
        self._folders = re.compile(rf"""(?<![\w.)~-])(?:{starts})/(?:[^\s/'"]+/)*""")

    def removed_from(self, value: Any) -> Any:
        """Return JSON values in which each path is cut down to the name of its file."""
        if isinstance(value, dict):
            return {self.removed_from(key): self.removed_from(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self.removed_from, value))
        return self._folders.sub("", value) if isinstance(value, str) else value

    def first_in(self, file: Path) -> str:
        """Return a known folder that the file's bytes name, if there is one."""
        if not (self._known and file.stat().st_size):
            return ""
        folders = b"|".join(re.escape(os.fsencode(folder)) for folder in self._known)
        with file.open("rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as content:
            for found in re.finditer(rb"(?:%s)(?![\w.-])" % folders, content):
                if not content[max(found.start() - 1, 0) : found.start()].isalnum():  # as in a URL
                    return os.fsdecode(found[0])
        return ""
