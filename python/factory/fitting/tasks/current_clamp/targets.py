"""Current-clamp sweeps as a fit uses them, with their spikes and their current's jumps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from factory._core import spike_times
from factory.engines.interface import Injection
from factory.fitting.tasks.cell.targets import SweepTarget
from factory.models.cell.protocol import injection_of
from factory.recordings import Sweep, find_sweep_spikes

THRESHOLD_MV, _BELOW_PEAK_MV = -20.0, 10.0
# What is kept of the rest before a stimulus, and of the recovery after it.
_BEFORE_MS, _AFTER_MS = 40.0, 500.0
# A change within one sample counts as a jump from this share of the sweep's span of currents.
_JUMP_SHARE = 0.05
# A step's path is twice its span. A current whose path is this many spans is noise or a chirp.
_FLUCTUATING_PATH = 30
# The pipette rings for a moment after a jump, and all through a brief pulse.
_RINGING_MS, _BRIEF_PULSE_MS = 1.0, 5.0
# Holding currents this close, as a share of the span over all sweeps, share their settling.
_SAME_HOLDING_SHARE = 0.005


def spike_threshold_mv(sweeps: Sequence[Sweep]) -> float:
    """Return the usual threshold, or a lower one for a cell whose spikes hardly pass it."""
    peaks_mv: list[float] = []
    for sweep in sweeps:
        peaks_mv += sweep.response[find_sweep_spikes(sweep.response, sweep.dt_ms).peaks].tolist()
    if not peaks_mv:
        return THRESHOLD_MV
    return min(THRESHOLD_MV, float(np.round(np.median(peaks_mv))) - _BELOW_PEAK_MV)


@dataclass(frozen=True, eq=False)
class IClampTarget(SweepTarget):
    holding_na: float
    threshold_mv: float
    repeats_mv: tuple[np.ndarray, ...] = ()  # further responses to it; a fit aims at their mean
    drift_na: float = 0.0  # a steady current that stands for the drift of the cell's rest

    @classmethod
    def whole(cls, sweep: Sweep, threshold_mv: float) -> Self:
        current_na = sweep.stimulus_na
        return cls(sweep, sweep.response, current_na, float(current_na[0]), threshold_mv)

    @property
    def voltage_mv(self) -> np.ndarray:
        return self.response

    @property
    def current_na(self) -> np.ndarray:
        return self.stimulus

    @property
    def step(self) -> tuple[float, str]:
        return 1000 * self.amplitude, "pA"

    @cached_property
    def spikes_ms(self) -> np.ndarray:
        return spike_times(self.voltage_mv, self.dt_ms, self.threshold_mv)

    @cached_property
    def fluctuates(self) -> bool:
        path_na = np.abs(np.diff(self.current_na)).sum()
        return bool(path_na > _FLUCTUATING_PATH * np.ptp(self.current_na))

    @cached_property
    def jumps(self) -> np.ndarray:
        """The first sample after each jump of the current. A fluctuating one has none."""
        if self.fluctuates:
            return np.zeros(0, int)
        steep = np.abs(np.diff(self.current_na)) > _JUMP_SHARE * np.ptp(self.current_na)
        return np.flatnonzero(np.diff(steep.astype(int), prepend=0) > 0) + 1

    @cached_property
    def ringing(self) -> np.ndarray:
        """For each sample, whether it shows the pipette rather than the cell."""
        ringing = np.zeros(len(self.voltage_mv), bool)
        for jump, following in pairwise([*self.jumps, np.inf]):
            is_brief = (following - jump) * self.dt_ms <= _BRIEF_PULSE_MS
            stop = following if is_brief else jump + round(_RINGING_MS / self.dt_ms)
            ringing[jump : int(stop)] = True
        return ringing

    @property
    def baseline_mv(self) -> float:
        stop = max(1, self.active.start) if self.active else None
        return float(np.median(self.voltage_mv[:stop]))

    def cropped(self) -> Self:
        active, spikes = self.active, self.spikes_ms / self.dt_ms
        if not active:
            return self
        start = max(0, active.start - round(_BEFORE_MS / self.dt_ms))
        if np.any(spikes < active.start):  # it fires by itself, and that is worth fitting
            start = 0
        stop = int(spikes.max(initial=active.stop) + _AFTER_MS / self.dt_ms)
        return self.part(slice(start, stop))

    def part(self, kept: slice) -> Self:
        return replace(super().part(kept), repeats_mv=tuple(mv[kept] for mv in self.repeats_mv))

    def injection(self, dt_ms: float) -> Injection:
        injection = injection_of(self.current_na + self.drift_na, self.dt_ms, dt_ms)
        return replace(injection, holding=self.holding_na + self.drift_na)


def share_holding(targets: Sequence[IClampTarget]) -> list[IClampTarget]:
    """Make equal the holding currents that differ only by noise, so that a cell settles once."""
    span_na = np.ptp(np.concatenate([target.current_na for target in targets]))
    levels_na: list[float] = []
    shared = []
    for target in targets:
        near = (i for i in levels_na if abs(i - target.holding_na) <= _SAME_HOLDING_SHARE * span_na)
        levels_na.append(next(near, target.holding_na))
        shared.append(replace(target, holding_na=levels_na[-1]))
    return shared
