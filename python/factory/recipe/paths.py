"""The paths among a stored recipe's keys. The files need not exist, and nothing is run."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

# The keys of every model's recipe whose values are paths, or lists of them.
PATH_KEYS = frozenset(
    {"model", "file", "path", "load", "mechanisms", "morphology"}
    | {"excitatory_morphology", "inhibitory_morphology"}
)
_ARGUMENTS = "arguments"  # of a cell's template: some are paths, and others any text


def relative_paths(recipe: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return the keys with each absolute path written from `folder`, starting with "./"."""
    start = folder.resolve()

    def relative(text: str, _is_argument: bool) -> str:
        return f"./{os.path.relpath(text, start)}" if Path(text).is_absolute() else text

    return _changed(dict(recipe), relative)


def resolved_paths(recipe: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Undo `relative_paths`, for `folder` where it now is. An absolute path stays as it is."""
    start = folder.resolve()

    def resolved(text: str, is_argument: bool) -> str:
        if not text.startswith("./"):
            return text
        if is_argument and not (text.startswith("./..") or (start / text).exists()):
            return text
        return os.path.normpath(start / text)

    return _changed(dict(recipe), resolved)


def _changed(value: Any, change: Callable[[str, bool], str], key: str = "") -> Any:
    if isinstance(value, dict):
        return {
            name: _changed(item, change, key if key == _ARGUMENTS else name)
            for name, item in value.items()
        }
    if isinstance(value, list):
        return [_changed(item, change, key) for item in value]
    is_path = isinstance(value, str) and (key in PATH_KEYS or key == _ARGUMENTS)
    return change(value, key == _ARGUMENTS) if is_path else value
