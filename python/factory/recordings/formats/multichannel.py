"""Which channel of an acquisition file is the cell's voltage, and which its current."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.signals.units import TO_MV, TO_NA
from factory.support.errors import FactoryError

_RESTING_MV = (-130.0, -20.0)
_LEAST_SWING_MV, _WILDEST_MV = 3.0, 1000.0
_MOST_JUDGED = 200_000  # samples of a sweep


@dataclass(frozen=True)
class Channel:
    name: str
    units: str
    dt_ms: float
    traces: list[np.ndarray]  # one for each sweep

    @property
    def to_mv(self) -> float | None:
        return TO_MV.get(self.units.strip().lower())

    @property
    def to_na(self) -> float | None:
        return TO_NA.get(self.units.strip().lower())

    @property
    def lengths(self) -> list[int]:
        return [len(trace) for trace in self.traces]

    def scaled(self, factor: float) -> list[np.ndarray]:
        return [np.asarray(trace, float) * factor for trace in self.traces]

    def thinned(self) -> np.ndarray:
        """Return enough samples of all sweeps to judge the channel by."""
        every = 1 + sum(self.lengths) // _MOST_JUDGED
        return np.concatenate([trace[::every] for trace in self.traces]).astype(float)


def from_channels(path: Path, channels: list[Channel], hints: Hints) -> Recording:
    if hints.voltage_clamp and any(channel.to_na for channel in channels):
        return as_clamped_sweeps(path, channels, choose_clamp(path, channels, hints), hints)
    chosen = choose_voltage(path, channels, hints)
    return as_sweeps(path, channels, chosen, choose_current(channels, chosen), hints)


def choose_clamp(path: Path, channels: list[Channel], hints: Hints) -> int:
    """Return the channel of a voltage clamp's current."""
    chosen = hints.pick_channel(path, [bool(channel.to_na) for channel in channels])
    if not channels[chosen].to_na:
        raise FactoryError(
            f"{path}: channel {chosen} is in '{channels[chosen].units}'. In voltage clamp, "
            "`channel=` names the current."
        )
    return chosen


def as_clamped_sweeps(path: Path, channels: list[Channel], current: int, hints: Hints) -> Recording:
    """Pair the current with its electrode's voltage, whether or not that was imposed."""
    ours, notes = channels[current], []
    currents = [place for place, channel in enumerate(channels) if channel.to_na]
    voltages = [n for n, each in enumerate(channels) if each.to_mv and each.lengths == ours.lengths]
    if len(voltages) != len(currents):  # some are auxiliary inputs
        voltages = [place for place in voltages if looks_like_a_cell(channels[place])]
    if len(channels) > 1:
        notes.append(f"Channel {current} ({ours.name}) of {len(channels)} was read.")
    traces_mv: list[np.ndarray | None] = [None] * len(ours.traces)
    if len(voltages) == len(currents):
        theirs = channels[place := voltages[currents.index(current)]]
        traces_mv = list(theirs.scaled(hints.to_mv(theirs.units) or 1))
        notes.append(f"The command is the voltage of channel {place} ({theirs.name}).")
    pairs = enumerate(zip(traces_mv, ours.scaled(ours.to_na or 1), strict=True))
    sweeps = [Sweep(number, hints.dt_ms or ours.dt_ms, *pair) for number, pair in pairs]
    return Recording(path, sweeps, notes, len(channels))


def choose_voltage(path: Path, channels: list[Channel], hints: Hints) -> int:
    """Prefer the first channel that looks like a cell, then the first voltage."""
    if not channels:
        raise FactoryError(f"{path} holds no sampled signal.")
    candidates = [bool(channel.to_mv) for channel in channels]
    cells = [looks_like_a_cell(channel) for channel in channels]
    if hints.intracellular and any(cells):
        candidates = cells
    elif hints.intracellular and not hints.units and any(channel.to_na for channel in channels):
        # Beside a current, an input in volts, or one that is idle or huge, is an auxiliary one.
        candidates = [
            channel.to_mv == 1
            and np.ptp(channel.thinned()) > _LEAST_SWING_MV
            and np.abs(channel.thinned()).max() < _WILDEST_MV
            for channel in channels
        ]
        if not any(candidates):
            candidates = [bool(channel.to_na) for channel in channels]
    return hints.pick_channel(path, candidates)


def looks_like_a_cell(channel: Channel) -> bool:
    if not channel.to_mv:
        return False
    voltage_mv = channel.thinned() * channel.to_mv
    voltage_mv = voltage_mv[np.isfinite(voltage_mv) & (voltage_mv != 0)]
    if not len(voltage_mv):
        return False
    low_mv, high_mv = np.percentile(voltage_mv, [20, 50])
    return bool(high_mv > _RESTING_MV[0] and low_mv < _RESTING_MV[1] and np.ptp(voltage_mv) > 0)


def choose_current(channels: list[Channel], voltage: int) -> int | None:
    """Of several electrodes' currents, choose the one that the voltage follows best."""
    ours = channels[voltage]
    alike = [n for n, each in enumerate(channels) if n != voltage and each.lengths == ours.lengths]
    currents = [place for place in alike if channels[place].to_na]
    cells = [place for place, channel in enumerate(channels) if looks_like_a_cell(channel)]
    if len(currents) < 2 and len(cells) < 2:
        return next(iter(currents), None)
    if len(currents) == len(cells) and voltage in cells:
        return currents[cells.index(voltage)]
    closeness = [correlation(ours.thinned(), channels[place].thinned()) for place in currents]
    return currents[int(np.argmax(closeness))] if max(closeness, default=0) > 0.3 else None


def correlation(one: np.ndarray, other: np.ndarray) -> float:
    one, other = np.nan_to_num(one - np.nanmean(one)), np.nan_to_num(other - np.nanmean(other))
    size = np.sqrt(np.sum(one**2) * np.sum(other**2))
    return float(np.sum(one * other) / size) if size else 0.0


def as_sweeps(
    path: Path, channels: list[Channel], voltage: int, current: int | None, hints: Hints
) -> Recording:
    """If the channel `voltage` holds a current, the sweeps have only that."""
    ours, notes = channels[voltage], []
    dt_ms = hints.dt_ms or ours.dt_ms
    if len(channels) > 1:
        notes.append(f"Channel {voltage} ({ours.name}) of {len(channels)} was read.")
    if not (to_mv := hints.to_mv(ours.units)):
        if not ours.to_na:
            raise unknown_units(path, ours.units)
        sweeps = [Sweep(n, dt_ms, None, trace) for n, trace in enumerate(ours.scaled(ours.to_na))]
        return Recording(path, sweeps, notes, len(channels))

    currents: list[np.ndarray | None] = [None] * len(ours.traces)
    if current is not None and hints.intracellular:
        currents = list(channels[current].scaled(channels[current].to_na or 1))
        notes.append(f"The current is that of channel {current} ({channels[current].name}).")
    others = [
        n for n, channel in enumerate(channels) if n != voltage and looks_like_a_cell(channel)
    ]
    if others and hints.intracellular and hints.channel is None:
        notes.append(f"Channel {others[0]} may hold a cell too: `channel={others[0]}` reads it.")
    pairs = enumerate(zip(ours.scaled(to_mv), currents, strict=True))
    sweeps = [Sweep(number, dt_ms, *pair) for number, pair in pairs]
    stored_units = ours.units if ours.to_mv and not hints.units else ""
    return Recording(path, sweeps, notes, len(channels), stored_units=stored_units)
