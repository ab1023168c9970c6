"""Checks of what a caller passes. Each returns a plain value, or names the argument at fault."""

import math
import os
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from factory.support.errors import BadValue, FactoryError, suggest

AnyPath = str | os.PathLike[str]
Checked = TypeVar("Checked")


def mention(name: str) -> str:
    """Spell an argument as `FactoryError`'s messages name it. A part of one is left as it is."""
    return f"`{name}=`" if name.isidentifier() else name


def refusal(value: Any, name: str, wanted: str) -> BadValue:
    shape = getattr(value, "shape", ())
    shown = f"an array of shape {tuple(shape)}" if shape else reprlib.repr(plain(value))
    return BadValue(f"{mention(name)} must be {wanted}: not {shown}.")


def plain(value: Any) -> Any:
    """Turn a scalar, array, series or tensor into Python's own number or list."""
    return value.tolist() if hasattr(value, "tolist") else value


def optional(check: Callable[..., Checked], value: Any, name: str, *limits: Any) -> Checked | None:
    return None if value is None else check(value, name, *limits)


def each(check: Callable[..., Checked], values: Any, name: str, *limits: Any) -> list[Checked]:
    return [check(value, name, *limits) for value in items_of(values)]


def items_of(values: Any) -> list[Any]:
    """Return the items of a list or an array. A single item counts as a list of one."""
    values = plain(values)
    is_several = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
    return list(values) if is_several and not isinstance(values, os.PathLike) else [values]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def whole_number(value: Any, name: str, least: int = 0, most: int = 2**63 - 1) -> int:
    """Return an int within the bounds. A float such as 1e6 is accepted."""
    found = plain(value)
    if not (_is_number(found) and least <= found <= most and found == int(found)):
        raise refusal(value, name, f"a whole number from {least} to {most:,}")
    return int(found)


def number(value: Any, name: str) -> float:
    found = plain(value)
    if not (_is_number(found) and abs(found) <= np.finfo(float).max.item()):
        raise refusal(value, name, "a finite number")
    return float(found)


def positive_number(value: Any, name: str) -> float:
    found = plain(value)
    if not (_is_number(found) and 0 < found < math.inf):
        raise refusal(value, name, "a positive number")
    return number(found, name)


def text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise refusal(value, name, "a text")
    return str(value)


def choice(value: Any, name: str, known: Collection[str]) -> str:
    if text(value, name) not in known:
        raise FactoryError(f"{mention(name)}: there is no '{value}'. {suggest(value, known)}")
    return str(value)


def mapping(value: Any, name: str) -> dict[str, Any]:
    """Return a dict from a mapping or a row of a data frame. None gives an empty one."""
    if value is None:
        return {}
    if not hasattr(value, "items") or not all(isinstance(key, str) for key, _ in value.items()):
        raise refusal(value, name, "a dict of names and their values")
    return dict(value.items())


def as_path(value: Any, name: str) -> Path:
    spelt = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(spelt, str) or "\0" in spelt:
        raise refusal(value, name, "the path of a file or folder")
    return Path(spelt)


def as_paths(values: Any, name: str) -> list[Path]:
    """Return a list of paths from one path or several."""
    if not (paths := each(as_path, values, name)):
        raise FactoryError(f"{mention(name)} is empty. Give a file or a folder.")
    return paths


def real_array(values: Any, name: str) -> np.ndarray:
    """Return an array of real numbers, uncopied and of its own type. Masked values become NaN."""
    if hasattr(values, "detach"):  # PyTorch's tensor, which may be on a GPU or have a gradient
        values = values.detach().cpu()
    try:
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise refusal(values, name, "an array of numbers, with rows of one length") from None
    if array.dtype.kind not in "fiub":
        if array.dtype != object or not all(_is_number(plain(item)) for item in array.flat):
            raise refusal(values, name, "an array of real numbers")
        return array.astype(float)
    return array


def finite_array(values: Any, name: str) -> np.ndarray:
    """Return a float64 array that has no NaN or infinity."""
    array = real_array(values, name).astype(float, copy=False)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise BadValue(f"{mention(name)} has NaN or infinity at {place}. Remove those.")
    return array


def boolean(value: Any, name: str) -> bool:
    if not (isinstance(found := plain(value), int) and found in (0, 1)):
        raise refusal(value, name, "True or False")
    return bool(found)
