"""What the networks say of some signals, on the labels' scale of -1 to 1 over each prior."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import compress

import numpy as np

from factory.learn.inference.flags import REASONS
from factory.support.combinations import UNDETERMINED_SHARE

COVERAGE = 0.9  # of an interval


@dataclass(frozen=True)
class Answers:
    """(rows, parameters), and the flags."""

    estimate: np.ndarray
    spread: np.ndarray  # the networks' own guess of their error, before calibration
    low: np.ndarray
    high: np.ndarray
    flags: np.ndarray  # (rows, reasons), in the order of `REASONS`

    @classmethod
    def joined(cls, parts: Iterable["Answers"]) -> "Answers":
        batches = list(parts)
        return cls(*(np.concatenate([getattr(b, f.name) for b in batches]) for f in fields(cls)))

    @property
    def unlike_training(self) -> np.ndarray:
        """For any reason."""
        return np.asarray(self.flags.any(axis=1))

    @property
    def reasons(self) -> list[tuple[str, ...]]:
        return [tuple(compress(REASONS, row)) for row in self.flags.tolist()]

    @property
    def undetermined(self) -> np.ndarray:
        """Where the interval is nearly as wide as the prior's own."""
        prior_interval = COVERAGE * 2
        return self.high - self.low >= UNDETERMINED_SHARE * prior_interval

    def sample(
        self, error_quantiles: list[list[float]], count: int, random: np.random.Generator
    ) -> np.ndarray:
        """(rows, count, parameters): each estimate plus an error like those of the validation rows,
        in units of this row's spread. Errors that would leave the prior are not drawn."""
        rows, parameters = self.estimate.shape
        samples = np.empty((rows, count, parameters))
        for column, sizes in enumerate(np.array(error_quantiles)):
            errors = np.concatenate([-sizes[::-1], sizes])  # either sign is as likely
            half = np.linspace(0, 0.5, len(sizes))
            shares = np.concatenate([half, 0.5 + half])
            estimate, spread = self.estimate[:, [column]], self.spread[:, [column]]
            least, most = (np.interp((end - estimate) / spread, errors, shares) for end in (-1, 1))
            drawn = least + (most - least) * random.random((rows, count))
            samples[:, :, column] = estimate + spread * np.interp(drawn, shares, errors)
        return samples
