"""File names for NEURON, which refuses a str that is not ASCII but takes any bytes."""

import os
from pathlib import Path
from typing import Any


def hoc_path(path: str | Path) -> bytes:
    return os.fsencode(path)


def model_argument(argument: Any, entry: Path) -> Any:
    """Convert a recipe's argument for the template or class in the file `entry`."""
    if not isinstance(argument, Path):
        return argument
    if str(argument).isascii():
        return str(argument)
    if entry.suffix.lower() != ".py":
        return hoc_path(argument)
    # Python code expects a str, and may hand it to NEURON. This leaves the home folder out of it.
    return os.path.relpath(argument)
