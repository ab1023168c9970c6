"""Which sweeps are fitted, and which are kept to judge the fit by."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise
from typing import Generic

import numpy as np

from factory.fitting.tasks.cell.screening import Trait, screen
from factory.fitting.tasks.cell.targets import AnyTarget, SweepTarget, repeats_among
from factory.support.errors import FactoryError, listing
from factory.tables.cells import split_units

# More sweeps cost time in proportion, and those that are left say much the same.
_MOST_SWEEPS, _MOST_MS = 16, 24_000.0
# From this many different stimuli on, one in five is held out if no other is left over.
_ENOUGH_STIMULI, _HELD_OUT_SHARE = 5, 0.2


class Selection(Generic[AnyTarget]):
    """The role of each sweep, once `fitted` and `simulated` have been chosen among `available`."""

    fitted: list[AnyTarget]
    simulated: list[AnyTarget]  # the fitted ones as the search runs them: cut, repeats joined

    def __init__(
        self,
        targets: list[AnyTarget],
        hold_out: Sequence[str],
        repeats: list[list[AnyTarget]],
        traits_of: Callable[[AnyTarget], list[Trait]],
    ) -> None:
        self.targets, (available, self.named) = targets, split_off(targets, hold_out)
        self.set_aside, self.disagreement = screen(repeats, self.named, traits_of)
        self.available = [target for target in available if target not in self.set_aside]
        self.groups = {group[0]: group for group in repeats_among(self.available)}

    @cached_property
    def held_out(self) -> list[AnyTarget]:
        """The sweeps that the verdict rests on: those that the user named, or else all the rest."""
        return self.named or [target for target in self.available if target not in self.fitted]

    def rank(self, places: np.ndarray) -> tuple[list[AnyTarget], int]:
        """Return each group's first sweep, the most different first, and how many to fit.

        `places` has a point for each group, so scaled that one unit is worth a sweep of its own.
        """
        distances, order = np.linalg.norm(places - places.mean(axis=0), axis=1) + 1e6, list[int]()
        while len(order) < min(len(places), 2 * _MOST_SWEEPS):
            distances[order] = -1
            order.append(int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(places - places[order[-1]], axis=1))
        firsts = list(self.groups)
        ranked = list(dict.fromkeys([firsts[place] for place in order] + firsts))
        lengths_ms = np.cumsum([target.cropped().duration_ms for target in ranked])
        count = min(max(int(np.searchsorted(lengths_ms, _MOST_MS)), 4), len(ranked), _MOST_SWEEPS)
        if not self.named and len(ranked) >= _ENOUGH_STIMULI:
            count = min(count, len(ranked) - round(_HELD_OUT_SHARE * len(ranked)))
        return ranked, count

    def role_of(self, target: AnyTarget) -> str:
        roles = {"fitted": self.fitted, "held out": self.held_out, "set aside": self.set_aside}
        return next((role for role, targets in roles.items() if target in targets), "unused")

    def repeated_pairs(self) -> list[tuple[AnyTarget, AnyTarget]]:
        """Return each repeat with the next: among the held-out sweeps, or else among all."""
        for targets in (self.held_out, self.targets):
            if pairs := [pair for group in repeats_among(targets) for pair in pairwise(group)]:
                return pairs
        return []


def split_off(
    targets: Sequence[AnyTarget], hold_out: Sequence[str]
) -> tuple[list[AnyTarget], list[AnyTarget]]:
    """Return the sweeps that may be fitted, and those that the user holds out."""
    held_out = _matching(targets, hold_out)
    available = [target for target in targets if target not in held_out]
    if not available:
        raise FactoryError("`hold_out=` leaves no sweep to fit. Hold out fewer.")
    return available, held_out


def _labels(target: SweepTarget) -> list[str]:
    sweep, (size, units) = target.sweep, target.step
    texts = [sweep.name, split_units(sweep.name)[0], sweep.protocol, str(sweep.number)]
    texts += [sweep.path.name, sweep.path.stem] if sweep.path else []
    texts += [f"{round(size):{sign}}{space}{units}" for sign in "-+" for space in ("", " ")]
    return [text.lower() for text in texts]


def _matching(targets: Sequence[AnyTarget], patterns: Sequence[str]) -> list[AnyTarget]:
    """Return the sweeps with a label that matches a glob. Commas may part several globs."""

    def matches(text: str) -> list[AnyTarget]:
        text = text.strip().lower()
        return [
            target
            for target in targets
            if any(label == text or fnmatchcase(label, text) for label in _labels(target))
        ]

    found = []
    for pattern in patterns:
        for part in [pattern] if matches(pattern) else pattern.split(","):
            if not matches(part):
                sweeps = [target.sweep for target in targets]
                raise FactoryError(
                    f"`hold_out=`: '{part}' matches no sweep. The protocols are "
                    f"{listing(dict.fromkeys(s.protocol for s in sweeps), 12)}, and the sweeps "
                    f"{listing((s.name for s in sweeps), 8)}. Numbers, files, steps such as "
                    f"-90{targets[0].step[1]}, and * work too."
                )
            found += matches(part)
    return [target for target in targets if target in found]
