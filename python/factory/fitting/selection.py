"""Which sweeps are fitted, and which are kept to judge the fit by."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from factory.fitting.features import K
from factory.fitting.targets import Target
from factory.recordings import Sweep, repeats
from factory.support.errors import FactoryError, listing

# More sweeps cost time in proportion, and those that are left say much the same.
_MOST_SWEEPS, _MOST_MS = int(K("NS", 16)), K("MS", 24_000.0)
# From this many different stimuli on, one in five is held out if no other is left over.
_ENOUGH_STIMULI, _HELD_OUT_SHARE = 5, 0.2
# A cell changes as the pipette washes it out. A sweep that goes over old ground counts for less.
_LATER_PASS = K("LATE", 0.3)


@dataclass(frozen=True)
class Selection:
    fitted: list[Target]
    held_out: list[Target]  # the verdict rests on these
    unused: list[Target]  # with a user's own hold-out, the rest that were not fitted

    def role_of(self, target: Target) -> str:
        return "fitted" if target in self.fitted else "held out" if target in self.held_out else "unused"


def select(targets: Sequence[Target], hold_out: Sequence[str]) -> Selection:
    held_out = _matching(targets, hold_out)
    available = [target for target in targets if target not in held_out]
    if not available:
        raise FactoryError("--hold-out leaves no sweep to fit. Hold out fewer.")
    groups = repeats([target.sweep for target in available])
    firsts = {id(group[0]) for group in groups}
    ranked = _most_different_first([t for t in available if id(t.sweep) in firsts])
    lengths_ms = np.cumsum([target.cropped().duration_ms for target in ranked])
    count = int(np.clip(np.searchsorted(lengths_ms, _MOST_MS), min(4, len(ranked)), _MOST_SWEEPS))
    if not held_out and len(ranked) >= _ENOUGH_STIMULI:
        count = min(count, len(ranked) - round(_HELD_OUT_SHARE * len(ranked)))
    fitted = [target for target in available if target in ranked[:count]]
    rest = [target for target in available if target not in fitted]
    return Selection(fitted, held_out, rest) if held_out else Selection(fitted, rest, [])


def _labels(sweep: Sweep) -> list[str]:
    files = [sweep.path.name, sweep.path.stem] if sweep.path else []
    return [text.lower() for text in (sweep.name, sweep.protocol, str(sweep.number), *files)]


def _matching(targets: Sequence[Target], patterns: Sequence[str]) -> list[Target]:
    """A pattern is a glob on a sweep's name, protocol, number or file; or several, with commas."""

    def matches(text: str) -> list[Target]:
        text = text.strip().lower()
        return [
            target
            for target in targets
            if any(label == text or fnmatchcase(label, text) for label in _labels(target.sweep))
        ]

    found = []
    for pattern in patterns:
        for part in [pattern] if matches(pattern) else pattern.split(","):
            if not matches(part):
                sweeps = [target.sweep for target in targets]
                raise FactoryError(
                    f"--hold-out: '{part}' matches no sweep. The protocols are "
                    f"{listing(dict.fromkeys(s.protocol for s in sweeps), 12)}, and the sweeps "
                    f"{listing((s.name for s in sweeps), 8)}. Numbers, files and * work too."
                )
            found += matches(part)
    return [target for target in targets if target in found]


def _most_different_first(targets: list[Target]) -> list[Target]:
    """Each next sweep is the one furthest from all before it, in stimulus and response."""
    span_na = np.ptp([0, *(target.amplitude_na for target in targets)]) or 1.0
    # Scaled so that one unit is a difference worth a sweep of its own.
    places = np.array(
        [
            [
                6 * target.amplitude_na / span_na,
                K("SP", 1.0) * np.sqrt(len(target.spikes_ms)),
                0.5 * np.log(target.duration_ms),
                (np.median(target.voltage_mv[target.active or slice(None)]) - target.baseline_mv) / 7,
                3.0 * target.fluctuates,
            ]
            for target in targets
        ]
    )
    worth = np.array([_LATER_PASS if _is_later_pass(t, targets) else 1.0 for t in targets])
    distances = np.linalg.norm(places - places.mean(axis=0), axis=1) + 1e6
    order: list[int] = []
    while len(order) < min(len(targets), 2 * _MOST_SWEEPS):
        scores = distances * worth
        scores[order] = -1
        order.append(int(scores.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[order[-1]], axis=1))
    return [targets[place] for place in order] + [t for i, t in enumerate(targets) if i not in order]


def _is_later_pass(target: Target, targets: list[Target]) -> bool:
    """Whether its protocol's series of amplitudes had begun again by the time of this sweep."""
    series = [other for other in targets if other.sweep.protocol == target.sweep.protocol]
    steps_na = np.diff([other.amplitude_na for other in series[: series.index(target) + 1]])
    return bool(len(steps_na) > 2 and np.any(steps_na * np.median(steps_na) < 0))
