"""A list of plain arrays in one file, which never holds a pickle."""

from collections.abc import Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from factory.support.errors import FactoryError
from factory.support.files import replacing


def save_arrays(path: Path, arrays: Sequence[np.ndarray]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, *arrays, allow_pickle=False)


def load_arrays(path: Path, remedy: str) -> list[np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as file:
            return [file[f"arr_{index}"] for index in range(len(file))]
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        raise FactoryError(f"{path} is missing or damaged. {remedy}") from None
