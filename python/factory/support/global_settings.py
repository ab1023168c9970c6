"""Working under known settings of NumPy and of `warnings`, and leaving the user's as they were."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

_PRINT_OPTIONS: dict[str, Any] = {
    "precision": 8, "threshold": 1000, "edgeitems": 3, "linewidth": 75, "suppress": False,
    "nanstr": "nan", "infstr": "inf", "sign": "-", "formatter": None, "floatmode": "maxprec",
    "legacy": False, "override_repr": None,
}  # fmt: skip


@contextmanager
def numpy_defaults() -> Iterator[None]:
    """Use NumPy's default handling of floating-point errors, and its default printing.

    Both belong to the calling thread alone. A thread that the library starts has the defaults too.
    A change within the block, such as pyABF makes as it is imported, ends with the block.
    """
    with np.errstate(all="warn", under="ignore"), np.printoptions(**_PRINT_OPTIONS):
        yield


class _Silence:
    """A block without warnings. The filters belong to the process, so threads share one change.

    With a `catch_warnings` for each, the last to leave would put back another's changed filters.
    """

    def __init__(self) -> None:
        self._lock, self._change, self._users = threading.Lock(), ExitStack(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._change.enter_context(warnings.catch_warnings(action="ignore"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._change.close()


without_warnings = _Silence()
