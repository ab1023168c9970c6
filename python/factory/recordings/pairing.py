"""Voltages and currents that are kept apart, in files or in the waves of one file."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from factory.recordings.file_names import FileName, parse_name
from factory.recordings.recording import Hints, Recording, Sweep
from factory.support.errors import FactoryError, listing

_SHORTFALL_MS = 2.0  # by which a stored current may end early, its last value being held
# These keep a sweep's signals together, so one with only a current was recorded in voltage clamp.
_MULTICHANNEL = (".abf", ".nwb", ".axgd", ".axgx", ".wcp", ".edr", ".smr")


@dataclass(frozen=True, eq=False)
class Piece:
    """A file or a wave."""

    label: str  # for messages
    stem: str
    recording: Recording
    folder: str = ""  # only pieces in one folder are paired by their names

    @cached_property
    def name(self) -> FileName:
        return parse_name(self.stem)

    @property
    def has_voltage(self) -> bool:
        return any(sweep.voltage_mv is not None for sweep in self.recording)

    @property
    def has_current(self) -> bool:
        return any(sweep.current_na is not None for sweep in self.recording)


def pair_parts(parts: list[Piece], hints: Hints, notes: list[str]) -> list[Piece]:
    """Return the pieces that have a voltage, with their currents; or all, if none has one."""
    voltages = [part for part in parts if part.has_voltage]
    currents = [part for part in parts if part.has_current and not part.has_voltage]
    if not voltages or len(parts) == 1:
        return parts
    voltages = _on_one_channel(voltages, None if hints.voltage_clamp else hints.channel)
    partners = _partners([part for part in voltages if not part.has_current], currents, notes)
    used = set(partners.values())
    if unused := [part.stem for part in parts if not part.has_voltage and part not in used]:
        reason = (
            "having no command"
            if hints.voltage_clamp
            else "voltage clamp, or a current with no voltage"
        )
        notes.append(f"Passed over for {reason}: {listing(unused)}.")
    paired = [
        replace(part, recording=with_current_of(part, partners[part], notes))
        if part in partners
        else part
        for part in voltages
    ]
    return _with_names_as_numbers(paired)


def with_current_of(voltage: Piece, current: Piece, notes: list[str]) -> Recording:
    """Sweeps are matched by their numbers. A single current serves for all."""
    by_number = {sweep.number: sweep for sweep in current.recording}
    sweeps = []
    for sweep in voltage.recording:
        other = current.recording[0] if len(by_number) == 1 else by_number.get(sweep.number)
        if other is None or other.current_na is None:
            raise FactoryError(
                f"{current.label} holds no current for sweep {sweep.number} of {voltage.label}."
            )
        if not math.isclose(sweep.dt_ms, other.dt_ms, rel_tol=1e-4):
            raise FactoryError(
                f"{voltage.label} is sampled every {sweep.dt_ms:g} ms, but its current, "
                f"{current.label}, every {other.dt_ms:g} ms. Check that they are of one sweep."
            )
        if abs(sweep.t0_ms - other.t0_ms) > 1.5 * sweep.dt_ms:
            raise FactoryError(
                f"{voltage.label} begins at {sweep.t0_ms:g} ms, but its current, {current.label}, "
                f"at {other.t0_ms:g} ms. Check that they are of one sweep."
            )
        sweeps.append(with_current(sweep, other.current_na, voltage.stem, notes))
    if len(sweeps) > len(by_number):
        notes.append(f"All sweeps of {voltage.stem} were given the current in {current.stem}.")
    return replace(voltage.recording, sweeps=sweeps)


def with_current(sweep: Sweep, current_na: np.ndarray, label: str, notes: list[str]) -> Sweep:
    """Make the lengths equal. Where a current ends early, the rest is unknown."""
    missing = sweep.samples - len(current_na)
    if missing <= 0:
        return replace(sweep, current_na=current_na[: sweep.samples])
    if len(current_na) and missing * sweep.dt_ms <= max(_SHORTFALL_MS, sweep.dt_ms):
        notes.append(f"{label}: the current is {missing} samples short; its last value was held.")
        return replace(sweep, current_na=np.pad(current_na, (0, missing), "edge"))
    if len(current_na) < sweep.samples / 2:
        notes.append(f"{label}: the current is {missing:,} samples short, and was not used.")
        return sweep
    notes.append(f"{label}: the current is {missing:,} samples short; the sweep was cut there.")
    assert sweep.voltage_mv is not None
    return replace(sweep, voltage_mv=sweep.voltage_mv[: len(current_na)], current_na=current_na)


def _key(part: Piece) -> tuple[str, ...]:
    return (part.folder, *(word.lower() for word in part.name.words))


def _on_one_channel(voltages: list[Piece], channel: int | None) -> list[Piece]:
    """A sweep with a voltage on two channels is of two cells, or of two electrodes."""
    on_channels = [part for part in voltages if part.name.channel is not None]
    if channel is not None and on_channels:
        if not any(part.name.channel == channel for part in on_channels):
            found = listing(sorted({part.name.channel or 0 for part in on_channels}))
            raise FactoryError(f"`channel=`: no voltage is on channel {channel}, but on {found}.")
        return [part for part in voltages if part.name.channel in (channel, None)]
    seen: dict[tuple[str, ...], Piece] = {}
    for part in on_channels:
        other = seen.setdefault(_key(part), part)
        if other.name.channel != part.name.channel:
            raise FactoryError(
                f"{other.label} and {part.label} are both voltages of one sweep. If they are two "
                "cells, choose with `channel=`; if one is a current, give no `units=`."
            )
    return voltages


def _partners(voltages: list[Piece], currents: list[Piece], notes: list[str]) -> dict[Piece, Piece]:
    by_key = defaultdict(list)
    for part in currents:
        by_key[_key(part)].append(part)
    partners = {}
    for part in voltages:
        if found := by_key.get(_key(part)):
            partners[part] = _nearest_channel(part, found)
    currents = [part for part in currents if not part.label.lower().endswith(_MULTICHANNEL)]
    if partners or not currents or not voltages:
        return partners
    if all(part.name.channel is not None for part in voltages + currents):
        return {}  # such names would have matched, had they been of one sweep
    if len(currents) == 1 and (len(voltages) == 1 or currents[0].name.number is None):
        notes.append(
            f"{currents[0].stem} was taken as the current of {listing(v.stem for v in voltages)}."
        )
        return dict.fromkeys(voltages, currents[0])
    return _by_one_word(voltages, currents)


def _nearest_channel(voltage: Piece, currents: list[Piece]) -> Piece:
    distances = [abs((part.name.channel or 0) - (voltage.name.channel or 0)) for part in currents]
    if distances.count(min(distances)) > 1:
        raise FactoryError(
            f"{voltage.label} could have any of {listing(part.stem for part in currents)} as its "
            "current. Name only the files of its own electrode."
        )
    return currents[distances.index(min(distances))]


def _by_one_word(voltages: list[Piece], currents: list[Piece]) -> dict[Piece, Piece]:
    """Pair names that always differ in the same one word, as PatchMaster's exports do."""
    by_rest = defaultdict(list)
    for part in currents:
        words = _key(part)
        for place in range(len(words)):
            by_rest[place, words[:place] + words[place + 1 :]].append(part)
    ways: dict[tuple, dict[Piece, Piece]] = defaultdict(dict)
    for part in voltages:
        words = _key(part)
        for place in range(len(words)):
            for other in by_rest.get((place, words[:place] + words[place + 1 :]), ()):
                ways[place, words[place], _key(other)[place]][part] = other
    best = sorted(ways.values(), key=len, reverse=True)[:2]
    if not best or (len(best) > 1 and len(best[0]) == len(best[1])):
        return {}
    return best[0]


def _with_names_as_numbers(parts: list[Piece]) -> list[Piece]:
    """With a piece for each sweep, the names give the sweeps' numbers and their protocols."""
    singles = [part for part in parts if len(part.recording) == 1]
    numbers = dict(zip(singles, _varying_numbers([part.name for part in singles]), strict=True))
    renamed = []
    for part in parts:
        if part in numbers:
            sweep, number = part.recording[0], numbers[part]
            protocol = sweep.protocol or part.name.protocol
            sweep = replace(
                sweep, number=sweep.number if number is None else number, protocol=protocol
            )
            part = replace(part, recording=replace(part.recording, sweeps=[sweep]))
        renamed.append(part)
    return renamed


def _varying_numbers(names: list[FileName]) -> list[int | None]:
    """Return each name's last number that is not the same in all names."""
    found = [[int(word) for word in name.words if word.isdecimal()] for name in names]
    found = [
        numbers if name.words[-1:] and name.words[-1][0].isdecimal() else []
        for numbers, name in zip(found, names, strict=True)
    ]
    while len(found) > 1 and all(len(numbers) > 1 for numbers in found):
        if len({numbers[-1] for numbers in found}) > 1:
            break
        found = [numbers[:-1] for numbers in found]
    return [numbers[-1] if numbers else None for numbers in found]
