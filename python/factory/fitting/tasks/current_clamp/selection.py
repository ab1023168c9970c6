"""Which sweeps are fitted, and which are kept to judge the fit by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Generic, Self

import numpy as np

from factory.fitting.disagreement import Disagreement
from factory.fitting.tasks.cell.screening import screen
from factory.fitting.tasks.current_clamp.drift import with_drift
from factory.fitting.tasks.current_clamp.targets import (
    AnyTarget,
    IClampTarget,
    SweepTarget,
    repeats_among,
    share_holding,
)
from factory.fitting.tasks.current_clamp.traits import comparable_repeats, same_holding, traits_of
from factory.support.errors import FactoryError, listing
from factory.tables.cells import split_units

# More sweeps cost time in proportion, and those that are left say much the same.
_MOST_SWEEPS, _MOST_MS = 16, 24_000.0
# From this many different stimuli on, one in five is held out if no other is left over.
_ENOUGH_STIMULI, _HELD_OUT_SHARE = 5, 0.2
_ENOUGH_TRAINS = 3  # to spare one


@dataclass(frozen=True)
class Selection(Generic[AnyTarget]):
    fitted: list[AnyTarget]
    held_out: list[AnyTarget]  # the verdict rests on these
    unused: list[AnyTarget]  # with a user's own hold-out, the rest that were not fitted
    simulated: list[AnyTarget]  # the fitted ones as the search runs them: cut, repeats joined
    set_aside: list[AnyTarget]  # repeats that disagree, which are neither fitted nor tested on
    disagreement: Disagreement | None

    @classmethod
    def of(
        cls,
        available: list[AnyTarget],
        fitted: list[AnyTarget],
        named: list[AnyTarget],
        simulated: list[AnyTarget],
        set_aside: list[AnyTarget],
        disagreement: Disagreement | None,
    ) -> Self:
        """Unless the user has `named` some, all that are not fitted are held out."""
        rest = [target for target in available if target not in fitted]
        held_out, unused = (named, rest) if named else (rest, [])
        return cls(fitted, held_out, unused, simulated, set_aside, disagreement)

    def role_of(self, target: AnyTarget) -> str:
        roles = {"fitted": self.fitted, "held out": self.held_out, "set aside": self.set_aside}
        return next((role for role, targets in roles.items() if target in targets), "unused")


def split_off(
    targets: Sequence[AnyTarget], hold_out: Sequence[str]
) -> tuple[list[AnyTarget], list[AnyTarget]]:
    """Those that may be fitted, and those that the user holds out."""
    held_out = _matching(targets, hold_out)
    available = [target for target in targets if target not in held_out]
    if not available:
        raise FactoryError("`hold_out=` leaves no sweep to fit. Hold out fewer.")
    return available, held_out


def count_to_fit(ranked: Sequence[SweepTarget], spare: bool) -> int:
    """How many of these different stimuli are fitted. With `spare`, some are left to test on."""
    lengths_ms = np.cumsum([target.duration_ms for target in ranked])
    count = int(np.clip(np.searchsorted(lengths_ms, _MOST_MS), min(4, len(ranked)), _MOST_SWEEPS))
    if spare and len(ranked) >= _ENOUGH_STIMULI:
        return min(count, len(ranked) - round(_HELD_OUT_SHARE * len(ranked)))
    return count


def select(targets: Sequence[IClampTarget], hold_out: Sequence[str]) -> Selection[IClampTarget]:
    available, held_out = split_off(targets, hold_out)
    set_aside, disagreement = screen(comparable_repeats(targets), held_out, traits_of)
    available = [target for target in available if target not in set_aside]
    groups = repeats_among(available)
    different = [group[0] for group in groups]
    ranked = most_different_first(different, _places(different))
    count = count_to_fit([target.cropped() for target in ranked], spare=not held_out)
    if not held_out:
        ranked = _with_a_train_held_out(ranked, count)
    span_na = np.ptp([0, *(target.amplitude_na for target in available)])
    fitted, simulated = [], []
    for first, *others in groups:
        if first in ranked[:count]:
            alike = [t for t in others if same_holding(first, t, span_na) and not first.fluctuates]
            fitted += [first, *alike]
            simulated.append(replace(first, repeats_mv=tuple(other.voltage_mv for other in alike)))
    simulated = share_holding([target.cropped() for target in with_drift(simulated, available)])
    return Selection.of(available, fitted, held_out, simulated, set_aside, disagreement)


def _with_a_train_held_out(ranked: list[IClampTarget], count: int) -> list[IClampTarget]:
    """Silent sweeps are much alike, so they come last, and would leave the firing untested."""
    trains = [target for target in ranked if len(target.spikes_ms)]
    if count == len(ranked) or len(trains) < _ENOUGH_TRAINS or trains[-1] in ranked[count:]:
        return ranked
    return [target for target in ranked if target is not trains[-1]] + trains[-1:]


def _labels(target: SweepTarget) -> list[str]:
    sweep, (size, units) = target.sweep, target.step
    texts = [sweep.name, split_units(sweep.name)[0], sweep.protocol, str(sweep.number)]
    texts += [sweep.path.name, sweep.path.stem] if sweep.path else []
    texts += [f"{round(size):{sign}}{space}{units}" for sign in "-+" for space in ("", " ")]
    return [text.lower() for text in texts]


def _matching(targets: Sequence[AnyTarget], patterns: Sequence[str]) -> list[AnyTarget]:
    """A pattern is a glob on one of a sweep's labels; or several, with commas between them."""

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


def _places(targets: list[IClampTarget]) -> np.ndarray:
    """By stimulus and response, scaled so that one unit is worth a sweep of its own."""
    span_na = np.ptp([0, *(target.amplitude_na for target in targets)]) or 1.0
    return np.array(
        [
            [
                6 * target.amplitude_na / span_na,
                1.4 * np.sqrt(len(target.spikes_ms)),
                0.5 * np.log(target.duration_ms),
                (np.median(target.voltage_mv[target.active or slice(None)]) - target.baseline_mv)
                / 7,
                3.0 * target.fluctuates,
            ]
            for target in targets
        ]
    )


def most_different_first(targets: list[AnyTarget], places: np.ndarray) -> list[AnyTarget]:
    """Each next sweep is the one whose place is furthest from those of all before it."""
    distances = np.linalg.norm(places - places.mean(axis=0), axis=1) + 1e6
    order: list[int] = []
    while len(order) < min(len(targets), 2 * _MOST_SWEEPS):
        distances[order] = -1
        order.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[order[-1]], axis=1))
    return [targets[place] for place in order] + [
        t for i, t in enumerate(targets) if i not in order
    ]
