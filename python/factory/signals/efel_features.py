"""Features of a voltage trace, from eFEL."""

import warnings
from collections.abc import Sequence

import numpy as np


def efel_means(
    time_ms: np.ndarray,
    voltage_mv: np.ndarray,
    stimulus_ms: tuple[float, float],
    names: Sequence[str],
    threshold_mv: float,
    step_ms: float,
) -> dict[str, float]:
    """Each feature's mean over the trace's spikes; NaN where eFEL cannot compute it."""
    import efel  # slow to import

    efel.set_setting("Threshold", threshold_mv)
    efel.set_setting("interp_step", step_ms)
    start_ms, stop_ms = stimulus_ms
    trace = {"T": time_ms, "V": voltage_mv, "stim_start": [start_ms], "stim_end": [stop_ms]}
    with warnings.catch_warnings(action="ignore"):
        found = efel.get_feature_values([trace], list(names), raise_warnings=False)[0]
    return {
        name: float(np.mean(values)) if values is not None and len(values) else np.nan
        for name, values in found.items()
    }
