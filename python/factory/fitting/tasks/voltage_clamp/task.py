"""The fit of a cell to voltage-clamp sweeps."""

from dataclasses import replace
from typing import Any

import numpy as np

from factory.fitting.stored import Verdict
from factory.fitting.task import FitOptions
from factory.fitting.tasks.cell import recipes
from factory.fitting.tasks.cell.selection import split_off
from factory.fitting.tasks.cell.task import CellTask
from factory.fitting.tasks.voltage_clamp import report, scores
from factory.fitting.tasks.voltage_clamp.amplifier import Amplifier, saturation_limits_na
from factory.fitting.tasks.voltage_clamp.objective import ClampCurrents
from factory.fitting.tasks.voltage_clamp.selection import select
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget, named_by_test_steps
from factory.models.cell.recipe import CellRecipe
from factory.recordings import Recording, require_commands

_CHARGING_MS, _LEAST_CHARGING_MS = 20.0, 3.0
_GENTLEST_STEPS = 3  # larger ones open channels, whose charge would pass for the capacitance's


class VoltageClampTask(CellTask[VClampTarget]):
    kind = "voltage clamp"
    score = staticmethod(scores.score_clamped)
    combine = staticmethod(scores.combine_clamped)
    sections = report.sections

    def __init__(self, recording: Recording, recipe: CellRecipe, options: FitOptions) -> None:
        recording = require_commands(recording)
        targets = named_by_test_steps([VClampTarget.whole(sweep) for sweep in recording])
        available = split_off(targets, options.hold_out)[0]
        amplifiers = {
            dt_ms: Amplifier.of([target for target in available if target.dt_ms == dt_ms])
            for dt_ms in dict.fromkeys(target.dt_ms for target in available)
        }
        targets = [amplifiers.get(target.dt_ms, Amplifier()).applied(target) for target in targets]
        notes = [
            f"The current responds {abs(lag) * dt_ms:.3g} ms {'late' if lag > 0 else 'early'}, so "
            "the command was moved by that."
            for dt_ms, amplifier in amplifiers.items()
            if (lag := amplifier.lag)
        ]
        recipe = recipes.with_filter_below(recipe, max(a.rise_ms for a in amplifiers.values()))
        limits_na = saturation_limits_na(targets)
        targets = [replace(target, limits_na=limits_na) for target in targets]
        notes += [
            f"The amplifier saturated at {limit_na:.3g} nA, so the model is cut off there too."
            for limit_na in limits_na
            if np.isfinite(limit_na)
        ]
        recording = replace(recording, notes=recording.notes + notes)
        selection = select(targets, options.hold_out)
        holding_mv = float(np.median([target.holding_mv for target in selection.simulated]))
        recipe = recipes.sized_to(recipe, holding_mv, _capacitances_nf(selection.simulated))
        super().__init__(recording, recipe, selection, options)

    def objective(self) -> ClampCurrents:
        return ClampCurrents(self.selection.simulated)

    def describe(self, target: VClampTarget) -> dict[str, float]:
        return {"holding_mv": target.holding_mv, "step_mv": target.step[0]}

    def judge(self, held_out: Any, fitted: Any, spread: Any) -> Verdict:
        is_tested = any(target.active for target in self.selection.held_out)
        return scores.judge_clamped(held_out, fitted, spread, is_tested)


def _capacitances_nf(targets: list[VClampTarget]) -> list[float]:
    """Measure the charge that flows, above the steady current, after each first jump."""
    found = []
    for target in targets:
        start, following = np.append(target.jumps, [len(target.current_na)] * 2)[:2]
        stop = min(following, start + round(_CHARGING_MS / target.dt_ms))
        if (stop - start) * target.dt_ms >= _LEAST_CHARGING_MS:
            current_na = target.current_na[start:stop]
            steady_na = np.median(current_na[-max(1, len(current_na) // 4) :])
            step_mv = target.command_mv[stop - 1] - target.command_mv[start - 1]
            charge_pc = (current_na - steady_na).sum() * target.dt_ms
            if charge_pc * step_mv > 0:
                found.append((abs(step_mv), charge_pc / step_mv))
    return [capacitance_nf for _, capacitance_nf in sorted(found)[:_GENTLEST_STEPS]]
