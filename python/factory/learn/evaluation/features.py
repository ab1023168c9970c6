"""The six spike features by which Ben-Shalom et al. (2019) compare traces, from eFEL."""

import numpy as np

from factory.models.interface import Signal
from factory.signals.efel_features import efel_means

FEATURES = {
    "mean_frequency": "Hz",
    "adaptation_index2": "",
    "time_to_first_spike": "ms",
    "AP_amplitude": "mV",
    "AHP_depth_abs": "mV",
    "AP_duration_half_width": "ms",
}


def spike_features(voltage_mv: np.ndarray, signal: Signal, threshold_mv: float) -> np.ndarray:
    """Return (traces, 6), each the mean over a trace's spikes, or NaN where eFEL has none."""
    time_ms, features = signal.time_ms, np.full((len(voltage_mv), len(FEATURES)), np.nan)
    whole_ms, names = (time_ms[0], time_ms[-1]), list(FEATURES)
    for row in np.flatnonzero(np.isfinite(voltage_mv).all(axis=1)):
        found = efel_means(time_ms, voltage_mv[row], whole_ms, names, threshold_mv, signal.dt_ms)
        features[row] = [found[name] for name in names]
    return features


def feature_errors(true: np.ndarray, simulated: np.ndarray) -> dict[str, dict]:
    """Return the RMS errors of re-simulated traces, and those of random pairs of true ones."""
    errors = {}
    for (name, units), ours, theirs in zip(FEATURES.items(), simulated.T, true.T, strict=True):
        differences, known = (x[np.isfinite(x)] for x in (ours - theirs, theirs))
        errors[name] = {
            "units": units,
            "rows": len(differences),
            "error": float(np.sqrt(np.mean(differences**2))) if len(differences) else None,
            # The mean over all pairs, which is what a random sample of them would estimate.
            "random_pair_error": float(np.sqrt(2 * known.var(ddof=1))) if len(known) > 1 else None,
        }
    return errors
