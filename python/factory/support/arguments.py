"""Checks of what a caller passes, with errors that name the argument."""

import numbers
from typing import Any

import numpy as np

from factory.support.errors import FactoryError


def whole_number(value: Any, name: str, least: int = 0, most: int = 2**63 - 1) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise FactoryError(
            f"{name} must be a whole number from {least} to {most:,}: not {value!r}."
        )
    return int(value)


def positive_number(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise FactoryError(f"{name} must be a positive number: not {value!r}.")
    return float(value)


def finite_array(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise FactoryError(f"{name} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise FactoryError(f"{name} holds NaN or infinity. Remove those.")
    return array
