"""Repeats that are too unlike to be of one cell in one state, and what that does to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from factory.fitting.stored import Verdict
from factory.support.errors import listing

_FEW_SHARE = 0.2  # of a recording's sweeps: up to so many are strays, and the rest are one state
_DIVIDED = "The repeats disagree too much to judge a model by."
_STRAYS = "A few repeats disagree with the others, so the grade is rough at best."


@dataclass(frozen=True)
class Disagreement:
    """What was found among a recording's repeats.

    Attributes:
        evidence: The plainest differences, as clauses.
        set_aside: The names of the repeats that are neither fitted nor averaged.
        is_divided: Whether too many disagree for the rest to stand for the recording.
    """

    evidence: str
    set_aside: Sequence[str]
    is_divided: bool

    def __str__(self) -> str:
        text = (
            f"Repeats disagree: {self.evidence}. That is a sign of two conditions (such as before "
            "and after a drug), a lost seal, or wrong currents or units. "
        )
        if self.is_divided:
            text += "Only the first repeat of each stimulus is used. "
        if self.set_aside:
            text += f"Set aside, and not averaged: {listing(self.set_aside, 8)}. "
        return text + "Give the recordings of one condition alone."

    def limit(self, verdict: Verdict) -> Verdict:
        """Return the verdict with this as its first reason, and with no grade above rough."""
        if self.is_divided:
            verdict = verdict | {"grade": "bad", "text": _DIVIDED}
        elif verdict["grade"] not in ("rough", "bad"):
            verdict = verdict | {"grade": "rough", "text": _STRAYS}
        return verdict | {"reasons": [str(self), *verdict["reasons"]]}


def outvoted(unlike: np.ndarray) -> np.ndarray:
    """Return whether each repeat lacks a majority, given which pairs of them are unlike.

    Of two repeats that disagree, nothing tells which is right, and so both lack it.
    """
    return 2 * unlike.sum(axis=1) >= len(unlike)


def are_few(strays: int, total: int) -> bool:
    return strays <= _FEW_SHARE * total
