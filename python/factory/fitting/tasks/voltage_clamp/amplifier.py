"""What the sweeps show of the amplifier: its delay, its filter and its limits.

A Bessel filter delays the current by a tenth of a millisecond or so and rounds its peak, and a
simulator may store a command one sample late. The electrode's first-order filter can do neither,
and a fit would make up for that with a wrong capacitance and series resistance. So the command is
moved, and of the rounded peak only the charge is compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from factory.fitting.tasks.voltage_clamp.targets import LEAST_RINGING_MS, VClampTarget

_LATEST_PEAK_MS, _MOST_LEAD_SAMPLES = 0.7, 2
_LEAST_SIGNAL_TO_NOISE = 10
# A lag is rounded mostly down, since the electrode's filter can add to it but not take from it.
_ROUNDING = 0.25
_RINGING_PER_RISE = 2.0
_ROUNDING_NA = 1e-5  # less noise is a simulation's, whose plateaus are flat too
_SATURATED_SAMPLES = 4  # in a row, at the very same extreme


@dataclass(frozen=True)
class Amplifier:
    lag: int = 0  # samples from a jump to the foot of the transient's steepest line
    ringing_ms: float = LEAST_RINGING_MS  # from there until the filter has settled
    rise_ms: float = np.inf  # from there to the transient's peak, if there is a clear one

    @classmethod
    def of(cls, targets: Sequence[VClampTarget]) -> Self:
        """Measure it from sweeps of one rate. Without a clear transient, it is a perfect one."""
        dt_ms = targets[0].dt_ms
        before, after = _MOST_LEAD_SAMPLES, max(2, round(_LATEST_PEAK_MS / dt_ms))
        transient, variance = np.zeros(before + after + 1), 0.0
        for target in targets:
            has_room = (target.jumps >= before) & (target.jumps < len(target.current_na) - after)
            for jump in target.jumps[has_room]:
                step_mv = target.command_mv[jump] - target.command_mv[jump - 1]
                near_na = target.current_na[jump - before : jump + after + 1]
                transient += step_mv * (near_na - near_na[0])
                variance += (step_mv * target.noise_na) ** 2
        slopes = np.diff(transient)
        steepest = int(slopes.argmax())
        if slopes[steepest] <= _LEAST_SIGNAL_TO_NOISE * np.sqrt(variance):
            return cls()
        foot = int(max(steepest - max(transient[steepest], 0) / slopes[steepest], 0) + _ROUNDING)
        peak = steepest + int(np.append(slopes[steepest:] <= 0, True).argmax())
        # A peak in the very next sample shows no filter at all.
        ringing_ms = _RINGING_PER_RISE * (peak - foot) * dt_ms if peak > foot + 1 else 0
        return cls(foot - before, max(LEAST_RINGING_MS, ringing_ms), (peak - foot) * dt_ms)

    def applied(self, target: VClampTarget) -> VClampTarget:
        samples = np.arange(len(target.command_mv))
        command_mv = target.command_mv.take(samples - self.lag, mode="clip")
        return replace(target, stimulus=command_mv, ringing_ms=self.ringing_ms)


def saturation_limits_na(targets: Sequence[VClampTarget]) -> tuple[float, float]:
    """Return the lowest and the highest current that the amplifier passed, if it reached them.

    A saturated current stays at the recording's extreme, without the noise that it has at rest.
    """

    def limit_na(sign: int) -> float:
        extreme_na = max((sign * target.current_na).max() for target in targets)
        for target in targets:
            noise_na, at_extreme = target.noise_na, sign * target.current_na == extreme_na
            is_far = extreme_na - sign * target.baseline_na > _LEAST_SIGNAL_TO_NOISE * noise_na
            in_a_row = np.convolve(at_extreme, np.ones(_SATURATED_SAMPLES)).max()
            if is_far and noise_na > _ROUNDING_NA and in_a_row == _SATURATED_SAMPLES:
                return sign * float(extreme_na)
        return sign * np.inf

    return limit_na(-1), limit_na(1)
