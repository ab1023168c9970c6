"""A fit of current-clamp sweeps."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Self

import numpy as np

from factory.fitting.task import Assessment, Plan, check_lengths
from factory.fitting.tasks.cell import recipes
from factory.fitting.tasks.cell.verdict import judge
from factory.fitting.tasks.current_clamp.objective import FreeRuns, NudgedRuns, Objective
from factory.fitting.tasks.current_clamp.scores import Scores, combine, score_sweep
from factory.fitting.tasks.current_clamp.selection import select
from factory.fitting.tasks.current_clamp.size import estimate_area_um2
from factory.fitting.tasks.current_clamp.targets import IClampTarget, spike_threshold_mv
from factory.models.cell.recipe import CellRecipe
from factory.recordings import Recording, require_currents


class CurrentClampPlan(Plan[IClampTarget]):
    @classmethod
    def of(cls, recording: Recording, recipe: CellRecipe, hold_out: Sequence[str]) -> Self:
        recording = require_currents(recording)
        threshold_mv = spike_threshold_mv(recording)
        targets = [IClampTarget.whole(sweep, threshold_mv) for sweep in recording]
        check_lengths(targets, recipe)
        selection = select(targets, hold_out)
        rest_mv = float(np.median([target.baseline_mv for target in selection.simulated]))
        recipe = recipes.sized_to(recipe, rest_mv, lambda: estimate_area_um2(selection.simulated))
        return cls(recording, recipe, targets, selection)

    @property
    def spike_threshold_mv(self) -> float:
        return self.targets[0].threshold_mv

    def objective(self) -> Objective:
        return FreeRuns(self.selection.simulated)

    def nudged_objectives(self, taus_ms: Sequence[float]) -> list[Objective]:
        targets = self.selection.simulated
        has_spikes = any(len(target.spikes_ms) for target in targets)
        return [NudgedRuns(targets, tau_ms) for tau_ms in taus_ms] if has_spikes else []

    def example(self) -> IClampTarget:
        """A sweep with a middling train of spikes, or else the strongest."""
        targets = self.selection.simulated
        spiking = sorted((t for t in targets if len(t.spikes_ms)), key=lambda t: len(t.spikes_ms))
        strongest = max(targets, key=lambda target: abs(target.amplitude))
        return replace(spiking[len(spiking) * 2 // 3] if spiking else strongest, drift_na=0.0)

    def assess(self, responses: Mapping[IClampTarget, np.ndarray]) -> Assessment:
        scores = {target: score_sweep(target, responses[target]) for target in self.targets}

        def over(targets: Sequence[IClampTarget]) -> Scores:
            return combine([scores[target] for target in targets])

        repeated = [score_sweep(one, other.voltage_mv) for one, other in self.repeated_pairs()]
        spread = combine(repeated) if repeated else None
        judged = partial(judge, over(self.selection.held_out), over(self.selection.fitted))
        return Assessment(
            self.verdict(judged, spread),
            self.grouped_scores(over, spread),
            {
                t: {"holding_na": t.holding_na, "amplitude_na": t.amplitude_na} | asdict(scores[t])
                for t in self.targets
            },
        )
