"""Which C++ compiler to call."""

import os
import shlex
import shutil
from functools import cache

from factory.support.progress import log

_DEFAULT = "c++"


def compiler() -> list[str]:
    """Return the command in `CXX`, unless it does not exist and the system has another compiler.

    A compiler's module exports `CXX`, and Apptainer and Shifter pass it into an image that lacks
    that program.
    """
    return _choose(os.environ.get("CXX", ""), os.environ.get("PATH", ""))


def is_overruled() -> bool:
    return compiler() != (shlex.split(os.environ.get("CXX", "")) or [_DEFAULT])


@cache
def _choose(asked: str, search_path: str) -> list[str]:
    words = shlex.split(asked) or [_DEFAULT]
    if shutil.which(words[0], path=search_path) or not shutil.which(_DEFAULT, path=search_path):
        return words
    log.warning(f"CXX names {words[0]}, which does not exist here. Using {_DEFAULT}.")
    return [_DEFAULT]
