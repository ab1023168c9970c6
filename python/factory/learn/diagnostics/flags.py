"""The reasons for which a trace gets no intervals, and those that the trace itself shows."""

import numpy as np

from factory.learn.encoders.spikes import THRESHOLD_MV
from factory.models.spike_rules import SpikeBounds

# In the order of the columns of `Answers.flags`.
REASONS = {
    "rejected": "breaks the recipe's rule for accepting a row, so training had nothing like it",
    "noisy": "has more noise than the training had",
    "unlike": "has a shape that no training row comes near",
    "misfit": "is badly reproduced by the model at its estimate",
    "pace": "runs faster or slower than the training's circuits, as with another delay",
    "outside": "has an estimate at or beyond a prior's end",
    "protocol": "comes from another stimulus, kernel or sampling rate than the training's",
}
# White noise shows between neighbouring samples. An amplifier's filter leaves it at longer lags.
_LAGS = (1, 4, 16)
_QUIET_SHARE = 0.5  # of a trace, in which the cell itself hardly bends it
_MOST_POINTS = 2048  # that are looked at in a channel, which settle its roughness to a few percent


def breaks_a_rule(bounds: list[SpikeBounds], signals: np.ndarray, margin_mv: float) -> np.ndarray:
    broken = np.zeros(len(signals), bool)
    for rule in bounds:
        broken |= rule.is_broken(signals, margin_mv)
    return broken


def is_silent(voltage_mv: np.ndarray) -> np.ndarray:
    """Tell for each row whether no channel has a spike."""
    return voltage_mv.max(axis=(1, 2)) < THRESHOLD_MV


def roughness(signals: np.ndarray) -> np.ndarray:
    """Return the size of the third differences where they are small, as (rows, channels, lags)."""
    samples, found = signals.shape[2], []
    for lag in (lag for lag in _LAGS if samples > 8 * lag):
        first = np.arange(0, samples - 3 * lag, -(-samples // _MOST_POINTS))
        a, b, c, d = (signals[:, :, first + step * lag] for step in range(4))
        sizes = np.sort(np.abs(d - a + 3 * (b - c)), axis=2)
        # A mean, since a quantile of rounded values moves in whole steps.
        found.append(sizes[:, :, : round(_QUIET_SHARE * len(first))].mean(axis=2))
    return np.stack(found, axis=2) if found else np.zeros((*signals.shape[:2], 0))
