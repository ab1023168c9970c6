"""Whether a fitted model describes its cell, in words."""

import numpy as np

from factory.fitting.stored import Verdict

BAD = "This model does not describe this cell."
_OPENINGS = {
    "good": "This model predicts the held-out sweeps well.",
    "rough": "This model describes this cell only roughly.",
    "untested": "This model follows the fitted sweeps, but no other sweep was there to test it.",
    "bad": BAD,
}


MOST_LOOSENING = 1.25  # of a bound, however much the repeats differ


def loosened(bound: float, allowance: float) -> float:
    """Return the bound, raised towards the allowance that the cell's repeats give, up to a cap."""
    return float(np.clip(allowance, bound, MOST_LOOSENING * bound))


def verdict_of(
    not_good: dict[str, list[str]], not_rough: dict[str, list[str]], gap: str = ""
) -> Verdict:
    """Grade a model. The fitted sweeps can condemn it, but only held-out ones can commend it.

    The dicts have each group's faults against a bar. A `gap` is what the held-out sweeps miss.
    """
    has_held_out = "held-out" in not_good
    grade, reasons = "good" if has_held_out and not gap else "untested", []
    for name, groups in (("rough", not_good), ("bad", not_rough)):
        if faults := [f"On the {group} sweeps, {f}." for group in groups for f in groups[group]]:
            grade, reasons = name, faults
    if gap:
        reasons.append(gap)
    elif not has_held_out and grade != "untested":
        reasons.append("No sweep was held out.")
    return {"grade": grade, "text": _OPENINGS[grade], "reasons": reasons}
