"""Scores against the true wiring, as Fiers (2024) counts them. A hit needs the right sign."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from factory.support.arguments import real_array
from factory.support.errors import FactoryError
from factory.support.public_calls import public_class


@public_class
@dataclass(frozen=True)
class Performance:
    """Each array has an entry for every threshold on the score's size, from the highest to 0.

    Random scores give an area of 0.25, because half of their hits have the wrong sign.
    """

    threshold: np.ndarray
    false_positive_rate: np.ndarray
    recall: np.ndarray
    excitatory_recall: np.ndarray
    inhibitory_recall: np.ndarray
    precision: np.ndarray

    @property
    def auc(self) -> float:
        return float(np.trapezoid(self.recall, self.false_positive_rate))

    @property
    def max_f1(self) -> float:
        total = self.precision + self.recall
        return float(
            np.max(2 * (self.precision * self.recall)[total > 0] / total[total > 0], initial=0)
        )

    def summary(self) -> dict[str, Any]:
        """Return the main figures, with None for any that a missing class leaves undefined."""
        rate = self.false_positive_rate
        place = np.argmin(np.abs(np.nan_to_num(rate) - 0.05))
        figures = {
            "auc": self.auc,
            "excitatory_auc": np.trapezoid(self.excitatory_recall, rate),
            "inhibitory_auc": np.trapezoid(self.inhibitory_recall, rate),
            "max_f1": self.max_f1,
            "recall_at_5_percent": self.recall[place],
            "precision_at_5_percent": self.precision[place],
        }
        return {name: float(x) if np.isfinite(x) else None for name, x in figures.items()}


def score_connections(scores: ArrayLike, truth: ArrayLike) -> Performance:
    """Score a ranking of candidate inputs against the true wiring.

    Args:
        scores: (units). The size is the confidence, and the sign is positive for excitation.
        truth: (units). Above 0 for an excitatory input, below for an inhibitory one, 0 for none.

    Returns:
        `recall`, `precision` and `false_positive_rate` at each `threshold`, with `auc`, `max_f1`
        and `summary()`.

    Examples:
        >>> factory.score_connections([5.0, -4.0, 0.1, -0.2], [1, -1, 0, 0]).auc
        1.0
    """
    values = real_array(scores, "scores").astype(float)
    signs = np.sign(real_array(truth, "truth").astype(float))
    if values.ndim != 1 or values.shape != signs.shape or np.isnan(values + signs).any():
        raise FactoryError(
            f"scores {values.shape} and truth {signs.shape} must be equally long, with no NaN."
        )
    thresholds = np.unique(np.r_[np.abs(values), 0])[::-1]

    def called(chosen: np.ndarray) -> np.ndarray:
        return chosen.sum() - np.searchsorted(np.sort(np.abs(values[chosen])), thresholds, "right")

    hits = [called((signs == sign) & (np.sign(values) == sign)) for sign in (1, -1)]
    with np.errstate(invalid="ignore"):
        return Performance(
            thresholds,
            called(signs == 0) / np.sum(signs == 0),
            (hits[0] + hits[1]) / np.sum(signs != 0),
            hits[0] / np.sum(signs > 0),
            hits[1] / np.sum(signs < 0),
            (hits[0] + hits[1]) / called(np.ones(len(values), bool)),
        )
