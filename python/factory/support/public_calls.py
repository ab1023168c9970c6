"""What every call of the public API passes through.

The call runs under NumPy's default settings, and leaves the caller's as they were. A result that
can write files is told which files were named in the call, so that it does not overwrite them.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

from factory.support.global_settings import numpy_defaults

Class = TypeVar("Class", bound=type)

_INPUTS = "_named_files"
_SPECIAL_METHODS = "__init__", "__call__", "__getitem__", "__repr__"

_inside: ContextVar[bool] = ContextVar("inside", default=False)


def offer(found: Any, package: str) -> Any:
    """Return a function as `package` offers it to users. Anything else is returned as it is."""
    if not inspect.isfunction(found):
        return found
    offered = _public(found)
    offered.__module__ = package  # where pickle looks for it
    return offered


def public_class(cls: Class) -> Class:
    """Make a class's own public methods run as the public functions do."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name in _SPECIAL_METHODS or not name.startswith("_")):
            setattr(cls, name, _public(member))
    return cls


def inputs_of(result: object) -> tuple[Path, ...]:
    """Return the CSV files that were named in the call that made `result`."""
    return getattr(result, _INPUTS, ())


def _public(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if _inside.get():
            return function(*arguments, **options)
        token = _inside.set(True)
        try:
            with numpy_defaults():
                result = function(*arguments, **options)
        finally:
            _inside.reset(token)
        _note_inputs(result, [*arguments, *options.values()])
        return result

    return call


def _note_inputs(result: Any, arguments: list[Any]) -> None:
    for each in result.values() if type(result) is dict else [result]:
        if hasattr(each, "to_csv") and type(each).__module__.startswith("factory."):
            # Most results are frozen.
            object.__setattr__(each, _INPUTS, tuple(_tables_among(arguments)))


def _tables_among(values: Iterable[Any]) -> Iterator[Path]:
    for value in values:
        if inherited := inputs_of(value):
            yield from inherited
        elif isinstance(value, str | os.PathLike):
            if (path := Path(value)).suffix.lower() == ".csv":
                yield path.absolute()
        elif isinstance(value, Mapping):
            yield from _tables_among(value.values())
        elif isinstance(value, list | tuple) and value and not isinstance(value[0], float | int):
            yield from _tables_among(value)
