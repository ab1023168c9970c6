"""What the measures and the verdicts of both clamps share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from factory.fitting.stored import Verdict

_OPENINGS = {
    "good": "This model predicts the held-out sweeps well.",
    "rough": "This model describes this cell only roughly.",
    "untested": "This model follows the fitted sweeps, but no other sweep was there to test it.",
    "bad": "This model does not describe this cell.",
}
MOST_LOOSENING = 1.25  # of a bound, however much the repeats differ

# Fast currents come and go within this time of a jump. They would vanish in the mean over a long
# step, and so are scored apart too.
EARLY_MS = 10.0
_LEFT_OUT_MS = (-3.0, 12.0)  # around each spike of either trace, in the voltage's error


def loosened(bound: float, allowance: float) -> float:
    """Return the bound, raised towards the allowance that the cell's repeats give, up to a cap."""
    return float(np.clip(allowance, bound, MOST_LOOSENING * bound))


def verdict_of(
    held_out: Any, fitted: Any, faults: Callable[[Any, str], list[str]], gap: str
) -> Verdict:
    """Grade a model. The fitted sweeps can condemn it, but only held-out ones can commend it.

    `faults` lists what keeps some scores from a grade. A `gap` is what the held-out sweeps miss.
    """
    groups = {"held-out": held_out, "fitted": fitted} if held_out.sweeps else {"fitted": fitted}
    grade, reasons = "good" if held_out.sweeps and not gap else "untested", []
    for bar, lower in (("good", "rough"), ("rough", "bad")):
        if found := [f"On the {g} sweeps, {f}." for g in groups for f in faults(groups[g], bar)]:
            grade, reasons = lower, found
    if gap and held_out.sweeps:
        reasons.append(gap)
    elif not held_out.sweeps and grade != "untested":
        reasons.append("No sweep was held out.")
    return {"grade": grade, "text": _OPENINGS[grade], "reasons": reasons}


def quiet_samples(spikes_ms: Sequence[float], samples: int, dt_ms: float) -> np.ndarray:
    """Return whether each sample is away from all these spikes."""
    kept = np.ones(samples, bool)
    for spike_ms in spikes_ms:
        start, stop = np.ceil((spike_ms + np.array(_LEFT_OUT_MS)) / dt_ms).astype(int)
        kept[max(start, 0) : stop] = False
    return kept


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def over(scores: Sequence[object], measure: str, summary: Callable = rms) -> float | None:
    """Return the summary of a measure over the sweeps that have it."""
    known = [value for score in scores if (value := getattr(score, measure)) is not None]
    return float(summary(known)) if known else None
