"""Plain arrays in one file, which never holds a pickle."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from factory.support.errors import FactoryError
from factory.support.files import replacing


def save_named_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_named_arrays(path: Path, remedy: str) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as file:
            return dict(file)
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        raise FactoryError(f"{path} is missing or damaged. {remedy}") from None


def name_numbered(stored: dict[str, np.ndarray], names: Sequence[str]) -> dict[str, np.ndarray]:
    """Earlier releases stored arrays by their place among `names`. Named ones are left alone."""
    numbered = [f"arr_{place}" for place in range(len(names))]
    if set(stored) != set(numbered):
        return stored
    return {name: stored[number] for name, number in zip(names, numbered, strict=True)}
