"""What times, voltages and currents look like, for telling them apart and finding wrong units."""

import numpy as np

# No pipette passes this much. Models of giant axons and of very large somata can take more.
UNUSUAL_CURRENT_NA = 50.0
_MOST_CURRENT_NA, _LEAST_CURRENT_NA = 1e5, 1e-6
SHORTEST_STEP_MS = 5e-4  # 2 MHz

_MOST_VALUES = 1_000_000  # enough to judge a column by


def is_counter(values: np.ndarray) -> bool:
    """Recognise whole numbers that rise by 1, and perhaps begin again."""
    values = values[:_MOST_VALUES]
    if not len(values) or not (values[0] >= 0 and float(values[0]).is_integer()):
        return False
    counts_on = np.diff(values) == 1
    return bool(np.all(counts_on | (values[1:] == values[0])) and counts_on[:1].all())


def is_clock(values: np.ndarray) -> bool:
    """Recognise values that rise as times do, perhaps anew for each sweep."""
    values = values[:_MOST_VALUES]
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if not len(steps):
        return False
    begins_again = (steps < 0) & (values[1:] == values[0])
    if begins_again.any() and np.all((steps > 0) | begins_again):
        return bool(np.ptp(steps[steps > 0]) < 0.5 * steps.max()) if steps.max() > 0 else False
    return bool(np.mean(steps > 0) > 0.99)


def restarts(times: np.ndarray) -> np.ndarray:
    """Return the rows at which the times do not rise."""
    return np.flatnonzero(np.diff(times) <= 0) + 1


def is_stepwise(values: np.ndarray) -> bool:
    """Recognise a command, which is flat but for a few jumps."""
    values = values[:_MOST_VALUES]
    values = values[np.isfinite(values)]
    jumps = np.abs(np.diff(values))
    count = np.count_nonzero(jumps)
    is_few = 0 < count <= min(max(4, len(values) / 200), len(values) / 3)
    return bool(is_few and jumps.max() > 0.05 * np.abs(values).max())


def noise_of(values: np.ndarray) -> float:
    """Return the usual change from one sample to the next."""
    jumps = np.abs(np.diff(values[:_MOST_VALUES]))
    jumps = jumps[np.isfinite(jumps)]
    return float(np.median(jumps)) if len(jumps) else 0.0


def units_of_resting_voltage(values: np.ndarray) -> str | None:
    """A neuron spends much of its time between -200 and -30 mV, which in V looks quite unlike."""
    values = values[np.isfinite(values) & (values != 0)]  # zeros may be padding
    if len(values):
        resting = np.percentile(values, 20)
        for units, to_mv in (("mV", 1), ("V", 1000)):
            if -200 <= resting * to_mv <= -30:
                return units
    return None


def units_of_injected_current(peak: float) -> str | None:
    """Guess the units from the peak. One of 3 to 20 could be in pA or in nA."""
    if peak == 0 or 1e-3 <= peak <= 3:
        return "nA"
    if 20 <= peak <= 20_000:
        return "pA"
    return "A" if 1e-12 <= peak <= 2e-8 else None


def is_absurd_current(peak_na: float) -> bool:
    return peak_na > _MOST_CURRENT_NA or 0 < peak_na < _LEAST_CURRENT_NA
