"""The fit of a cell to current-clamp sweeps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from factory.fitting.task import FitOptions
from factory.fitting.tasks.cell.problem import Objective
from factory.fitting.tasks.cell.recipes import sized_to
from factory.fitting.tasks.cell.task import CellTask
from factory.fitting.tasks.current_clamp import report, scores
from factory.fitting.tasks.current_clamp.objective import FreeRuns, NudgedRuns
from factory.fitting.tasks.current_clamp.selection import select
from factory.fitting.tasks.current_clamp.targets import IClampTarget, spike_threshold_mv
from factory.models.cell.recipe import CellRecipe
from factory.recordings import Recording, require_currents

# An RC circuit gives a first guess at the cell's size.
_TAUS_MS = np.geomspace(2, 150, 24)
_WINDOW_MS, _BEFORE_SPIKE_MS, _LEAST_MS = 60.0, 3.0, 8.0


class CurrentClampTask(CellTask[IClampTarget]):
    kind = "current clamp"
    score = staticmethod(scores.score_sweep)
    combine = staticmethod(scores.combine)
    judge = staticmethod(scores.judge)
    sections = report.sections

    def __init__(self, recording: Recording, recipe: CellRecipe, options: FitOptions) -> None:
        recording = require_currents(recording)
        self.spike_threshold_mv = spike_threshold_mv(recording)
        targets = [IClampTarget.whole(sweep, self.spike_threshold_mv) for sweep in recording]
        selection = select(targets, options.hold_out)
        rest_mv = float(np.median([target.baseline_mv for target in selection.simulated]))
        recipe = sized_to(recipe, rest_mv, map(capacitance_nf, selection.simulated))
        super().__init__(recording, recipe, selection, options)

    def objective(self) -> Objective:
        return FreeRuns(self.selection.simulated)

    def nudged_objectives(self, taus_ms: Sequence[float]) -> list[Objective]:
        targets = self.selection.simulated
        has_spikes = any(len(target.spikes_ms) for target in targets)
        return [NudgedRuns(targets, tau_ms) for tau_ms in taus_ms] if has_spikes else []

    def example(self) -> IClampTarget:
        """Return a sweep with a middling train of spikes, or else the strongest."""
        targets = self.selection.simulated
        spiking = sorted((t for t in targets if len(t.spikes_ms)), key=lambda t: len(t.spikes_ms))
        return replace(spiking[len(spiking) * 2 // 3] if spiking else super().example(), drift_na=0)

    def describe(self, target: IClampTarget) -> dict[str, float]:
        return {"holding_na": target.holding_na, "amplitude_na": target.amplitude}


def capacitance_nf(target: IClampTarget) -> float | None:
    """Return the capacitance of one RC circuit, fitted to the start of the response."""
    from scipy.signal import lfilter  # slow to import

    dt_ms, start = target.dt_ms, target.active.start
    spikes_ms = target.spikes_ms[target.spikes_ms > start * dt_ms]
    stop_ms = min([start * dt_ms + _WINDOW_MS, *(spikes_ms[:1] - _BEFORE_SPIKE_MS)])
    if not target.active or stop_ms - start * dt_ms < _LEAST_MS:
        return None
    window = slice(start, int(stop_ms / dt_ms))
    current_na = target.current_na[window] - target.current_na[0]
    change_mv = target.voltage_mv[window] - target.baseline_mv
    fits = []
    for tau_ms in _TAUS_MS:
        share = -np.expm1(-dt_ms / tau_ms)
        # The second column takes up the bridge error and the fastest charging.
        design = np.column_stack([lfilter([share], [1, share - 1], current_na), current_na])
        resistances_mohm = np.linalg.lstsq(design, change_mv)[0]
        misfit = np.sum((design @ resistances_mohm - change_mv) ** 2)
        fits.append((misfit, tau_ms, resistances_mohm[0]))
    _, tau_ms, resistance_mohm = min(fits)
    return float(tau_ms / resistance_mohm) if resistance_mohm > 0 else None
