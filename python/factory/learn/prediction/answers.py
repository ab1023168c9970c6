"""What the networks say of some signals, on the labels' scale of -1 to 1 over each prior."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import compress

import numpy as np

from factory.learn.diagnostics.flags import REASONS
from factory.support.covariance import UNDETERMINED_SHARE

COVERAGE = 0.9  # of an interval


@dataclass(frozen=True)
class Answers:
    """Arrays of (rows, parameters), and the flags. Rows are taken and set as an array's are."""

    estimate: np.ndarray
    spread: np.ndarray  # the networks' guess of their error, but for a factor
    low: np.ndarray
    high: np.ndarray
    flags: np.ndarray  # (rows, reasons), in the order of `REASONS`
    as_recording: np.ndarray  # (rows): whether networks for recordings gave the answer

    @classmethod
    def missing(cls, rows: int, parameters: int) -> "Answers":
        """Return the answers for rows without a signal."""
        estimate, spread, low, high = np.full((4, rows, parameters), np.nan)
        flags = np.zeros((rows, len(REASONS)), bool)
        return cls(estimate, spread, low, high, flags, np.zeros(rows, bool))

    def __getitem__(self, rows: np.ndarray) -> "Answers":
        return Answers(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: np.ndarray, other: "Answers") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def flag(self, reason: str, rows: np.ndarray | bool) -> None:
        """Flag these rows, and give them the prior's range: no narrower one is known to hold."""
        rows = rows & self.has_signal
        self.flags[rows, list(REASONS).index(reason)] = True
        self.low[rows], self.high[rows] = -1, 1

    def has(self, reason: str) -> np.ndarray:
        """Return for each row whether it is flagged for this reason."""
        return self.flags[:, list(REASONS).index(reason)]

    @property
    def has_signal(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.estimate).all(axis=1))

    @classmethod
    def joined(cls, parts: Iterable["Answers"]) -> "Answers":
        batches = list(parts)
        return cls(*(np.concatenate([getattr(b, f.name) for b in batches]) for f in fields(cls)))

    @property
    def unlike_training(self) -> np.ndarray:
        return np.asarray(self.flags.any(axis=1))

    @property
    def reasons(self) -> list[tuple[str, ...]]:
        return [tuple(compress(REASONS, row)) for row in self.flags.tolist()]

    @property
    def undetermined(self) -> np.ndarray:
        """The places where the interval is nearly as wide as the prior's own."""
        prior_interval = COVERAGE * 2
        return self.high - self.low >= UNDETERMINED_SHARE * prior_interval

    def sample(
        self, error_quantiles: list[list[float]], count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Draw (rows, count, parameters): each estimate plus an error like the validation rows',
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
