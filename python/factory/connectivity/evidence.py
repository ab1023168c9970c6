"""What every test returns."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Evidence:
    """A test's figures for each train, with NaN for any that it does not give."""

    score: np.ndarray  # its size is the confidence, and it is positive for excitation
    p_value: np.ndarray
    strength: np.ndarray  # the peak of one spike's effect, in the signal's units
    notes: list[str] = field(default_factory=list)
