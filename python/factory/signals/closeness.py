"""How close two voltage traces are, where their spikes need not come at the same instant."""

from dataclasses import dataclass

import numpy as np

from factory.signals.preprocess import find_spikes

_BEFORE_SPIKE_MS, _AFTER_SPIKE_MS = 1.0, 3.0  # of the threshold crossing: the spike itself
_COUNT_SHARE = 0.05


@dataclass(frozen=True)
class Difference:
    rms_mv: float  # between spikes
    spikes: int
    reference_spikes: int

    @property
    def has_like_counts(self) -> bool:
        """Whether the counts agree within one spike or 5 %."""
        allowed = max(1, _COUNT_SHARE * self.reference_spikes)
        return abs(self.spikes - self.reference_spikes) <= allowed


def difference(
    trace_mv: np.ndarray, reference_mv: np.ndarray, dt_ms: float, threshold_mv: float
) -> Difference:
    """The spikes of both traces are left out of the RMS."""
    spikes = [find_spikes(each, threshold_mv)[1] for each in (trace_mv, reference_mv)]
    before, after = round(_BEFORE_SPIKE_MS / dt_ms), round(_AFTER_SPIKE_MS / dt_ms)
    is_between = np.ones(len(reference_mv), bool)
    for sample in np.concatenate(spikes).tolist():
        is_between[max(1, sample - before) : sample + after] = False
    rms_mv = np.sqrt(np.mean((trace_mv - reference_mv)[is_between] ** 2))
    return Difference(float(rms_mv), *map(len, spikes))


def rms_below(trace_mv: np.ndarray, reference_mv: np.ndarray, level_mv: float) -> float:
    """Return the RMS difference where both traces are under a level, or 0 if nowhere."""
    errors_mv = (trace_mv - reference_mv)[(trace_mv < level_mv) & (reference_mv < level_mv)]
    return float(np.sqrt(np.mean(errors_mv**2))) if len(errors_mv) else 0.0
