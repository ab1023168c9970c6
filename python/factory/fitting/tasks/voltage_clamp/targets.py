"""Voltage-clamp sweeps as a fit uses them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from factory.fitting.tasks.cell.targets import SweepTarget
from factory.recordings import Sweep
from factory.recordings.checks.voltage_clamp import command_jumps
from factory.recordings.cleaning.hum import robust_spread

# What is kept of the holding current before a command, and of the tail current after it.
_BEFORE_MS, _AFTER_MS = 20.0, 200.0
# After a jump, the current shows the pipette's own capacitance and the amplifier's filter.
LEAST_RINGING_MS = 0.2
_FEWEST_RESTING_SAMPLES = 20
_SHORTEST_STEP_MS, _LEVEL_MV = 5.0, 0.5  # of a test step, and how level that is


@dataclass(frozen=True, eq=False)
class VClampTarget(SweepTarget):
    ringing_ms: float = LEAST_RINGING_MS
    test_mv: float | None = None  # its level in the step that varies within its family
    limits_na: tuple[float, float] = (-np.inf, np.inf)  # at which the amplifier saturated

    @classmethod
    def whole(cls, sweep: Sweep) -> Self:
        return cls(sweep, sweep.response, sweep.command_mv)

    @property
    def current_na(self) -> np.ndarray:
        return self.response

    @property
    def command_mv(self) -> np.ndarray:
        return self.stimulus

    @property
    def step(self) -> tuple[float, str]:
        """The voltage that the step goes to, which names it."""
        furthest_mv = self.holding_mv + self.amplitude
        return furthest_mv if self.test_mv is None else self.test_mv, "mV"

    @property
    def holding_mv(self) -> float:
        return float(self.command_mv[0])

    @cached_property
    def jumps(self) -> np.ndarray:
        return command_jumps(self.command_mv)

    @property
    def baseline_na(self) -> float:
        return float(np.median(self._resting_na))

    @cached_property
    def noise_na(self) -> float:
        """The deviation before the command; or if that time is brief, that of white noise."""
        if len(self._resting_na) >= _FEWEST_RESTING_SAMPLES:
            return float(self._resting_na.std())
        return robust_spread(np.diff(self.current_na)) / np.sqrt(2)

    @property
    def _resting_na(self) -> np.ndarray:
        # A monitor shows a jump a sample or two after the current does.
        return self.current_na[: max(1, self.active.start - 2) if self.active else None]

    def cropped(self) -> Self:
        if not self.active:
            return self
        start = max(0, self.active.start - round(_BEFORE_MS / self.dt_ms))
        ends_at_holding = self.command_mv[-1] == self.holding_mv
        stop = self.active.stop + round(_AFTER_MS / self.dt_ms) if ends_at_holding else None
        return self.part(slice(start, stop))


def find_test_steps(targets: Iterable[VClampTarget]) -> dict[VClampTarget, slice]:
    """Return the samples of the step whose level varies most within each protocol."""
    families: dict[tuple, list[VClampTarget]] = {}
    for target in targets:
        key = target.sweep.protocol, target.dt_ms, len(target.command_mv)
        families.setdefault(key, []).append(target)
    found: dict[VClampTarget, slice] = {}
    for (_, dt_ms, samples), family in families.items():
        # A monitor's edges differ by a sample or two from sweep to sweep.
        margin = max(2, round(LEAST_RINGING_MS / dt_ms))
        jumps = np.unique(np.concatenate([target.jumps for target in family]))
        steps = [
            slice(start, stop - margin)
            for start, stop in pairwise([*jumps, samples])
            if stop - start >= max(_SHORTEST_STEP_MS / dt_ms, 4 * margin)
            and all(np.ptp(t.command_mv[start : stop - margin]) < _LEVEL_MV for t in family)
        ]
        if steps:
            spreads_mv = np.ptp([t.command_mv[[s.start for s in steps]] for t in family], axis=0)
            found |= dict.fromkeys(family, steps[spreads_mv.round().argmax()])
    return found


def named_by_test_steps(targets: Sequence[VClampTarget]) -> list[VClampTarget]:
    steps = find_test_steps(targets)
    return [
        replace(t, test_mv=float(t.command_mv[steps[t].start])) if t in steps else t
        for t in targets
    ]
