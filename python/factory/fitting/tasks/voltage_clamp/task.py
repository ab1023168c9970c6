"""A fit of voltage-clamp sweeps."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self

import numpy as np

from factory.fitting.task import Assessment, Plan, check_lengths
from factory.fitting.tasks.cell import recipes
from factory.fitting.tasks.current_clamp.objective import Objective
from factory.fitting.tasks.current_clamp.selection import split_off
from factory.fitting.tasks.current_clamp.size import nominal_area_um2
from factory.fitting.tasks.voltage_clamp.amplifier import Amplifier, saturation_limits_na
from factory.fitting.tasks.voltage_clamp.objective import ClampCurrents
from factory.fitting.tasks.voltage_clamp.scores import (
    ClampScores,
    combine_clamped,
    judge_clamped,
    score_clamped,
)
from factory.fitting.tasks.voltage_clamp.selection import select_clamped
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget, named_by_test_steps
from factory.models.cell.recipe import CellRecipe
from factory.recordings import Recording, require_commands

_CHARGING_MS, _LEAST_CHARGING_MS = 20.0, 3.0
_GENTLEST_STEPS = 3  # larger ones open channels, whose charge would pass for the capacitance's


class VoltageClampPlan(Plan[VClampTarget]):
    @classmethod
    def of(cls, recording: Recording, recipe: CellRecipe, hold_out: Sequence[str]) -> Self:
        recording = require_commands(recording)
        targets = named_by_test_steps([VClampTarget.whole(sweep) for sweep in recording])
        check_lengths(targets, recipe)
        amplifiers = _amplifiers(split_off(targets, hold_out)[0])
        targets, notes = _aligned(targets, amplifiers)
        recipe = recipes.with_filter_below(recipe, max(a.rise_ms for a in amplifiers.values()))
        limits_na = saturation_limits_na(targets)
        targets = [replace(target, limits_na=limits_na) for target in targets]
        notes += [
            f"The amplifier saturated at {limit_na:.3g} nA, so the model is cut off there too."
            for limit_na in limits_na
            if np.isfinite(limit_na)
        ]
        recording = replace(recording, notes=recording.notes + notes)
        selection = select_clamped(targets, hold_out)
        holding_mv = float(np.median([target.holding_mv for target in selection.simulated]))
        recipe = recipes.sized_to(recipe, holding_mv, lambda: _area_um2(selection.simulated))
        return cls(recording, recipe, targets, selection)

    def objective(self) -> Objective:
        return ClampCurrents(self.selection.simulated)

    def example(self) -> VClampTarget:
        """The sweep with the largest step."""
        return max(self.selection.simulated, key=lambda target: abs(target.amplitude))

    def assess(self, responses: Mapping[VClampTarget, np.ndarray]) -> Assessment:
        scores = {target: score_clamped(target, responses[target]) for target in self.targets}

        def over(targets: Sequence[VClampTarget]) -> ClampScores:
            return combine_clamped([scores[target] for target in targets])

        repeated = [score_clamped(one, other.current_na) for one, other in self.repeated_pairs()]
        spread, held_out = combine_clamped(repeated) if repeated else None, self.selection.held_out
        is_tested = any(target.active for target in held_out)
        groups = over(held_out), over(self.selection.fitted)
        return Assessment(
            self.verdict(partial(judge_clamped, *groups, is_tested=is_tested), spread),
            self.grouped_scores(over, spread),
            {target: _describe(target, scores[target]) for target in self.targets},
        )


def _amplifiers(available: list[VClampTarget]) -> dict[float, Amplifier]:
    """Return what the sweeps of each sampling interval show of their amplifier."""
    return {
        dt_ms: Amplifier.of([target for target in available if target.dt_ms == dt_ms])
        for dt_ms in dict.fromkeys(target.dt_ms for target in available)
    }


def _aligned(
    targets: list[VClampTarget], amplifiers: dict[float, Amplifier]
) -> tuple[list[VClampTarget], list[str]]:
    """Return the targets with each command moved by its amplifier's lag, and notes on that."""
    notes = [
        f"The current responds {abs(each.lag) * dt_ms:.3g} ms {'late' if each.lag > 0 else 'early'}"
        ", so the command was moved by that."
        for dt_ms, each in amplifiers.items()
        if each.lag
    ]
    return [amplifiers.get(target.dt_ms, Amplifier()).applied(target) for target in targets], notes


def _describe(target: VClampTarget, scores: ClampScores) -> dict[str, Any]:
    measures = {name: value for name, value in asdict(scores).items() if name != "sweeps"}
    return {"holding_mv": target.holding_mv, "step_mv": target.step[0]} | measures


def _area_um2(targets: Sequence[VClampTarget]) -> float | None:
    """From the charge that flows, above the steady current, after the first jump of a sweep."""
    found = []
    for target in targets:
        start, following = np.append(target.jumps, [len(target.current_na)] * 2)[:2]
        stop = min(following, start + round(_CHARGING_MS / target.dt_ms))
        if (stop - start) * target.dt_ms >= _LEAST_CHARGING_MS:
            current_na = target.current_na[start:stop]
            steady_na = np.median(current_na[-max(1, len(current_na) // 4) :])
            step_mv = target.command_mv[stop - 1] - target.command_mv[start - 1]
            if (
                step_mv
                and (charge_pc := (current_na - steady_na).sum() * target.dt_ms) / step_mv > 0
            ):
                found.append((abs(step_mv), charge_pc / step_mv))
    return nominal_area_um2(
        [capacitance_nf for _, capacitance_nf in sorted(found)[:_GENTLEST_STEPS]]
    )
