"""Features of a voltage trace, from eFEL."""

import threading
from collections.abc import Sequence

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
    import efel  # slow to import

    start_ms, stop_ms = stimulus_ms
    trace = {"T": time_ms, "V": voltage_mv, "stim_start": [start_ms], "stim_end": [stop_ms]}
    with _IN_USE, numpy_defaults(), without_warnings():
        shared = vars(efel.get_settings())
        theirs = dict(shared)  # The user's own settings do not count here, and are put back.
        try:
            shared.clear()
            shared.update(vars(efel.Settings()))
            efel.set_setting("Threshold", threshold_mv)
            efel.set_setting("interp_step", step_ms)
            found = efel.get_feature_values([trace], list(names), raise_warnings=False)[0]
        finally:
            shared.clear()
            shared.update(theirs)
    return {
        name: float(np.mean(values)) if values is not None and len(values) else np.nan
        for name, values in found.items()
    }
