"""Features of a voltage trace, from eFEL."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

import numpy as np

from factory.support.global_settings import numpy_defaults, without_warnings

_IN_USE = threading.Lock()  # eFEL has one set of settings and one trace for the whole process


def efel_means(
    time_ms: np.ndarray,
    voltage_mv: np.ndarray,
    stimulus_ms: tuple[float, float],
    names: Sequence[str],
    threshold_mv: float,
    step_ms: float,
) -> dict[str, float]:
    """Return each feature's mean over the spikes, or NaN where eFEL cannot compute it."""
    start_ms, stop_ms = stimulus_ms
    trace = {"T": time_ms, "V": voltage_mv, "stim_start": [start_ms], "stim_end": [stop_ms]}
    with _efel_with(Threshold=threshold_mv, interp_step=step_ms) as efel, without_warnings():
        found = efel.get_feature_values([trace], list(names), raise_warnings=False)[0]
    return {
        name: float(np.mean(values)) if values is not None and len(values) else np.nan
        for name, values in found.items()
    }


@contextmanager
def _efel_with(**settings: float) -> Iterator[ModuleType]:
    """Yield eFEL with its default settings but for these, and then put the user's own back."""
    import efel  # slow to import

    with _IN_USE, numpy_defaults():
        shared = vars(efel.get_settings())
        theirs = dict(shared)
        try:
            shared.clear()
            shared.update(vars(efel.Settings()))
            for name, value in settings.items():
                efel.set_setting(name, value)
            yield efel
        finally:
            shared.clear()
            shared.update(theirs)
