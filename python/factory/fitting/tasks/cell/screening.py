"""The comparison of a cell's repeated sweeps with each other, before any is fitted or averaged.

Two repeats are compared by a few traits, such as the resting potential and the count of spikes.
Whole series of repeats are compared too, since a drug may change each sweep by less than chance
changes one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from factory.fitting.disagreement import Disagreement, are_few, outvoted
from factory.fitting.tasks.cell.targets import AnyTarget, SweepTarget


class Trait(NamedTuple):
    """One number of a response, and by how much a repeat may differ in it."""

    name: str  # with the units in parentheses
    value: float  # NaN if the sweep does not show it
    drift: float  # that a whole series may differ by
    chance: float  # that one sweep may differ by beyond that; it averages out over a series
    zero_is_empty: bool = False  # two sweeps in which it is 0 are no evidence of agreement


class _Mismatch(NamedTuple):
    evidence: dict[str, tuple[float, str]]  # by trait: the multiple of its bound, and a clause
    strays: list[SweepTarget]


def screen(
    groups: Sequence[Sequence[AnyTarget]],
    named: Sequence[AnyTarget],
    traits_of: Callable[[AnyTarget], list[Trait]],
) -> tuple[list[AnyTarget], Disagreement | None]:
    """Return the sweeps to set aside, and the reason if any repeats disagree.

    Args:
        groups: Every sweep, in groups of repeats that should agree.
        named: The sweeps that the user holds out. They are compared, but never set aside.
        traits_of: Gives the same traits, in the same order, for every sweep.
    """
    repeated = [group for group in groups if len(group) > 1]
    traits: dict[SweepTarget, list[Trait]] = {t: traits_of(t) for group in repeated for t in group}
    findings = [found for group in repeated if (found := _compare([group], traits))]
    alike = {t: own for t, own in traits.items() if all(t not in f.strays for f in findings)}
    for protocol in dict.fromkeys(group[0].sweep.protocol for group in repeated):
        series = [group for group in repeated if group[0].sweep.protocol == protocol]
        if len(series) > 1 and (found := _compare(series, alike)):
            findings.append(found)
    if not findings:
        return [], None

    strays = {target for finding in findings for target in finding.strays}
    available = [[target for target in group if target not in named] for group in groups]
    is_divided = not are_few(len(strays), sum(map(len, groups)))
    is_divided |= all(target in strays for group in available for target in group)
    if is_divided:  # repeats that seem alike may be of both states too
        set_aside = [target for group in available for target in group[1:]]
    else:
        set_aside = [target for group in available for target in group if target in strays]
    names = [target.sweep.name for target in set_aside]
    return set_aside, Disagreement(_plainest(findings), names, is_divided)


def _plainest(findings: Sequence[_Mismatch]) -> str:
    """Return a clause for each trait that differs, about the sweeps in which it does so most."""
    names = dict.fromkeys(name for finding in findings for name in finding.evidence)
    return "; ".join(
        max(finding.evidence[name] for finding in findings if name in finding.evidence)[1]
        for name in names
    )


def _compare(
    groups: Sequence[Sequence[SweepTarget]], traits: dict[SweepTarget, list[Trait]]
) -> _Mismatch | None:
    """Compare the series of the groups' first sweeps with that of their second ones, and so on.

    A sweep that is not in `traits` is passed over.
    """
    places = {
        (turn, stimulus): target
        for stimulus, group in enumerate(groups)
        for turn, target in enumerate(group)
        if target in traits
    }
    if not places:
        return None
    kinds, turns = traits[next(iter(places.values()))], max(map(len, groups))
    table = np.full((turns, len(groups), len(kinds), 3), np.nan)
    for place, target in places.items():
        table[place] = [(trait.value, trait.drift, trait.chance) for trait in traits[target]]
    zero_is_empty = np.array([trait.zero_is_empty for trait in kinds])
    excess = np.array([_excess(series, table, zero_is_empty) for series in table])
    present = np.unique([turn for turn, _ in places])
    odd = present[outvoted(excess.max(axis=-1)[np.ix_(present, present)] > 1)]
    if not len(odd):
        return None

    evidence = {}
    for number in np.flatnonzero(excess.max(axis=(0, 1)) > 1):
        name, own = kinds[number].name, excess[..., number]
        pair = list(map(int, np.unravel_index(own.argmax(), own.shape)))
        values = table[pair, :, number, 0]
        stimulus = int(np.nanargmax(np.abs(values[0] - values[1])))
        first, second = (
            f"{value:.3g} in {places[turn, stimulus].sweep.name}"
            for turn, value in zip(pair, values[:, stimulus], strict=True)
        )
        evidence[name] = own.max(), f"the {name} is {first} and {second}"
    return _Mismatch(evidence, [target for (turn, _), target in places.items() if turn in odd])


def _excess(series: np.ndarray, table: np.ndarray, zero_is_empty: np.ndarray) -> np.ndarray:
    """Return (series, traits): each mean difference from one series, over what is allowed.

    `table` is (series, stimuli, traits, 3), with each trait's value, drift and chance.
    """
    ours, theirs = series[..., 0], table[..., 0]
    differences = np.abs(ours - theirs)
    counts = np.isfinite(differences) & ~(zero_is_empty & (ours == 0) & (theirs == 0))
    drift = np.minimum(series[..., 1], table[..., 1])
    chance = np.maximum(series[..., 2], table[..., 2])
    allowed = drift + chance / np.sqrt(np.maximum(counts.sum(axis=1, keepdims=True), 1))
    total, most = (np.sum(each, axis=1, where=counts) for each in (differences, allowed))
    return np.divide(total, most, out=np.zeros_like(total), where=most > 0)
