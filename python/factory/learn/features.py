"""The six spike features by which Ben-Shalom et al. (2019) compare traces, from eFEL."""

import warnings

import numpy as np

from factory.models.interface import Signal
from factory.support.extras import require

FEATURES = {
    "mean_frequency": "Hz",
    "adaptation_index2": "",
    "time_to_first_spike": "ms",
    "AP_amplitude": "mV",
    "AHP_depth_abs": "mV",
    "AP_duration_half_width": "ms",
}


def spike_features(voltage_mv: np.ndarray, signal: Signal, threshold_mv: float) -> np.ndarray:
    """(traces, 6), each the mean over a trace's spikes; NaN where eFEL cannot compute one."""
    efel, time_ms = require("efel", "train"), signal.time_ms
    efel.set_setting("Threshold", threshold_mv)
    efel.set_setting("interp_step", signal.dt_ms)
    features = np.full((len(voltage_mv), len(FEATURES)), np.nan)
    for row in np.flatnonzero(np.isfinite(voltage_mv).all(axis=1)):
        trace = {
            "T": time_ms,
            "V": voltage_mv[row],
            "stim_start": time_ms[:1],
            "stim_end": time_ms[-1:],
        }
        with warnings.catch_warnings(action="ignore"):
            found = efel.get_feature_values([trace], list(FEATURES), raise_warnings=False)[0]
        for column, values in enumerate(map(found.get, FEATURES)):
            features[row, column] = (
                np.mean(values) if values is not None and len(values) else np.nan
            )
    return features


def feature_errors(true: np.ndarray, simulated: np.ndarray) -> dict[str, dict]:
    """RMS differences: true against re-simulated traces, and random pairs of true ones."""
    errors = {}
    for (name, units), ours, theirs in zip(FEATURES.items(), simulated.T, true.T, strict=True):
        differences, known = (
            (ours - theirs)[np.isfinite(ours - theirs)],
            theirs[np.isfinite(theirs)],
        )
        errors[name] = {
            "units": units,
            "rows": len(differences),
            "error": float(np.sqrt(np.mean(differences**2))) if len(differences) else None,
            # The mean over all pairs, which is what a random sample of them would estimate.
            "random_pair_error": float(np.sqrt(2 * known.var(ddof=1))) if len(known) > 1 else None,
        }
    return errors
