"""Dataclasses and arrays in one file, for the cache. Unlike a pickle, such a file runs no code."""

import dataclasses
import json
from collections.abc import Callable, Iterable
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from factory.support.cache import cached

Record = TypeVar("Record")
_TREE, _FILE = "tree", "record.npz"


def cached_record(
    topic: str, key: Iterable[str | bytes], make: Callable[[], Record], classes: Iterable[type]
) -> Record:
    """Return what `make` gave for this key, now or earlier. It may hold only these classes."""
    folder = cached(topic, key, lambda folder: write_record(folder / _FILE, make()))
    return read_record(folder / _FILE, classes)


def write_record(path: Path, value: object) -> None:
    arrays: dict[str, Any] = {}

    def encode(item: Any) -> Any:
        """Turn anything but a plain value into its kind and its content."""
        if isinstance(item, np.ndarray):
            arrays[name := str(len(arrays))] = item
            return ["array", name]
        if isinstance(item, Enum):
            return [type(item).__name__, item.name]
        if isinstance(item, BaseModel):
            return [type(item).__name__, {key: encode(own) for key, own in item}]
        if dataclasses.is_dataclass(item):
            fields = {f.name: encode(getattr(item, f.name)) for f in dataclasses.fields(item)}
            return [type(item).__name__, fields]
        if isinstance(item, dict):
            return ["dict", [encode(pair) for pair in item.items()]]
        if isinstance(item, list | tuple):
            return ["list" if isinstance(item, list) else "tuple", list(map(encode, item))]
        if isinstance(item, Path):
            return ["path", str(item)]
        return item.item() if isinstance(item, np.generic) else item

    arrays[_TREE] = np.frombuffer(json.dumps(encode(value)).encode(), np.uint8)
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_record(path: Path, classes: Iterable[type]) -> Any:
    """Read a record that may hold objects of these classes, and of no others."""
    known: dict[str, Any] = {each.__name__: each for each in classes}
    containers = {"dict": dict, "list": list, "tuple": tuple}

    def decode(item: Any) -> Any:
        if not isinstance(item, list):
            return item
        kind, content = item
        if kind in containers:
            return containers[kind](map(decode, content))
        if kind in ("array", "path"):
            return arrays[content] if kind == "array" else Path(content)
        if issubclass(made := known[kind], Enum):
            return made[content]
        fields = {key: decode(own) for key, own in content.items()}
        return made.model_construct(**fields) if issubclass(made, BaseModel) else made(**fields)

    with np.load(path, allow_pickle=False) as arrays:
        return decode(json.loads(arrays[_TREE].tobytes()))
