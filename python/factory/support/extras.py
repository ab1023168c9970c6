"""Imports that need one of the package's extras."""

from importlib import import_module
from types import ModuleType

from factory.support.errors import FactoryError


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise FactoryError(
            f"This needs {error.name}, which comes with the extra `{extra}`. "
            f"In a clone of neuro-factory, run: pip install '.[{extra}]'"
        ) from None
