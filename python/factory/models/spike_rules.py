"""A recipe's rule for accepting rows, as far as a stored or recorded voltage can show it."""

from dataclasses import dataclass

import numpy as np

from factory.signals import count_spikes


@dataclass(frozen=True)
class SpikeBounds:
    """Bounds on the number of spikes in some channels together, within some samples."""

    channels: list[int]
    samples: slice
    threshold_mv: float
    least: int
    most: float

    def is_broken(self, voltage_mv: np.ndarray, margin_mv: float) -> np.ndarray:
        """Tell for each row of (rows, channels, samples) whether it breaks the bounds.

        Filtering and noise change a spike's height, so one that peaks within `margin_mv` of the
        threshold counts whichever way keeps the rule.
        """
        part = np.ascontiguousarray(voltage_mv[:, self.channels, self.samples])
        at_most, at_least = (
            count_spikes(part, self.threshold_mv + sign * margin_mv).sum(axis=1) for sign in (-1, 1)
        )
        return (np.maximum(at_most, at_least) < self.least) | (
            np.minimum(at_most, at_least) > self.most
        )
