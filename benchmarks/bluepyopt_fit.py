"""BluePyOpt on NEURON, given one of our fits' cell, priors, sweeps and CPU time.

It scores eFEL features of each step in standard deviations, and searches with its CMA-ES. To be
quick, NEURON builds the cell once and takes variable steps. The search starts where ours does, at
the preset's base values, and knows nothing of our result.
"""

import contextlib
import json
import logging
import time
import tomllib
import warnings
from pathlib import Path

import efel
import factory
import numpy as np
from factory.cells.formats.registry import find_cells
from factory.cells.mechanisms import compile_mechanisms
from factory.engines.neuron.cell import build_cell
from factory.engines.neuron.cell.targets import resolve
from factory.fitting.tasks.current_clamp.selection import select
from factory.fitting.tasks.current_clamp.targets import THRESHOLD_MV, IClampTarget
from factory.models import load_recipe
from neuron import h

SPIKING = [
    "voltage_base", "Spikecount", "mean_frequency", "inv_time_to_first_spike", "inv_first_ISI",
    "inv_last_ISI", "AP_amplitude", "AHP_depth_abs", "AP_duration_half_width", "voltage_after_stim",
]  # fmt: skip
SILENT = ["voltage_base", "Spikecount", "steady_state_voltage_stimend", "minimum_voltage"]
WORST_SCORE, OFFSPRING = 250.0, 10


class OutOfTime(Exception):
    pass


class Cell:
    def __init__(self, fit: Path) -> None:
        keys = tomllib.loads((fit / "recipe.toml").read_text())
        overrides = {f"cell.{key}": keys["cell"][key] for key in ("area", "v_init")}
        self.recipe = recipe = load_recipe("generic", overrides)
        with factory.Simulator("generic", overrides=overrides, workers=1) as simulator:
            self.priors = simulator.priors
        (source,) = find_cells(recipe.cell)
        self._cell = build_cell(source, compile_mechanisms(source.mod_files))
        self._settings = [
            (target, holder, getattr(holder, target.variable))
            for column, rule in enumerate(recipe.parameters.values())
            if not rule.targets[0].startswith("electrode")
            for target in resolve(self._cell, column, rule)
            for holder in target.holders()
        ]
        soma = self._cell.site("soma")
        self._clamp = h.IClamp(soma)
        self._clamp.dur = 1e12
        self._time, self._voltage = h.Vector().record(h._ref_t), h.Vector().record(soma._ref_v)
        self._solver = h.CVode()
        self._solver.active(1)

    def set(self, fractions: np.ndarray) -> None:
        values = [
            float(p.from_unit(np.array(f))) for p, f in zip(self.priors, fractions, strict=True)
        ]
        self._bridge_mohm = values[[prior.name for prior in self.priors].index("bridge")]
        for target, holder, own in self._settings:
            setattr(holder, target.variable, target.rule.applied(own, values[target.column]))

    def run(self, current_na: np.ndarray, dt_ms: float) -> np.ndarray:
        """The solver restarts at each change of the current; a ramp's are a millisecond apart."""
        changes = np.flatnonzero(np.diff(current_na)) + 1
        changes = changes[:: max(1, round(1 / dt_ms))] if len(changes) > 50 else changes
        settle_ms = self.recipe.settle
        self._clamp.amp = current_na[0]
        h.finitialize(h.v_init)
        for sample in changes:
            self._solver.solve(settle_ms + sample * dt_ms)
            self._clamp.amp = current_na[sample]
            self._solver.re_init()
        self._solver.solve(settle_ms + len(current_na) * dt_ms)
        time_ms = settle_ms + dt_ms * np.arange(len(current_na))
        voltage_mv = np.interp(time_ms, self._time.as_numpy(), self._voltage.as_numpy())
        return voltage_mv + self._bridge_mohm * current_na


def features(target: IClampTarget, voltage_mv: np.ndarray) -> np.ndarray:
    names, dt_ms = SPIKING if len(target.spikes_ms) else SILENT, target.dt_ms
    step = target.active or range(len(voltage_mv) // 4, len(voltage_mv) // 2)
    trace = {"T": dt_ms * np.arange(len(voltage_mv)), "V": voltage_mv}
    trace |= {"stim_start": [step.start * dt_ms], "stim_end": [(step.stop - 1) * dt_ms]}
    found = efel.get_feature_values([trace], names, raise_warnings=False)[0]
    return np.array(
        [np.mean(v) if v is not None and len(v) else np.nan for v in map(found.get, names)]
    )


def evolve(
    fit: Path, seen: list[factory.Sweep], unseen: list[factory.Sweep], seconds: float
) -> tuple[list[np.ndarray], int]:
    """Return the best model's traces for the unseen sweeps, and the count of candidates."""
    import bluepyopt
    from bluepyopt.deapext.optimisationsCMA import DEAPOptimisationCMA

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    efel.set_setting("Threshold", THRESHOLD_MV)
    cell, targets = (
        Cell(fit),
        select([IClampTarget.whole(s, THRESHOLD_MV) for s in seen], ()).simulated,
    )
    fitted = {
        s["name"]
        for s in json.loads((fit / "fit.json").read_text())["sweeps"]
        if s["role"] == "fitted"
    }
    assert {target.sweep.name for target in targets} <= fitted
    recorded = np.hstack(
        [
            np.nanmean([features(t, v) for v in (t.voltage_mv, *t.repeats_mv)], axis=0)
            for t in targets
        ]
    )
    known = np.isfinite(recorded)
    # With so few repeats, a share of the mean stands in for the deviation.
    names = np.hstack([SPIKING if len(t.spikes_ms) else SILENT for t in targets])
    is_voltage = np.char.find(names, "volt") >= 0
    floors = np.where(names == "AP_duration_half_width", 0.05, 0.5)
    deviations = np.where(
        is_voltage | (names == "AHP_depth_abs"), 1.0, np.maximum(0.05 * np.abs(recorded), floors)
    )
    tried: list[tuple[float, np.ndarray]] = []
    deadline = time.process_time() + seconds

    class Evaluator(bluepyopt.evaluators.Evaluator):
        def evaluate_with_lists(self, fractions: list[float]) -> list[float]:
            if time.process_time() > deadline:
                raise OutOfTime
            cell.set(np.array(fractions))
            found = np.hstack(
                [features(t, cell.run(t.current_na + t.drift_na, t.dt_ms)) for t in targets]
            )
            scores = np.fmin(np.abs(found - recorded) / deviations, WORST_SCORE)[known]
            tried.append((scores.sum(), np.array(fractions)))
            return scores.tolist()

        init_simulator_and_evaluate_with_lists = evaluate_with_lists

    evaluator = Evaluator(
        [bluepyopt.objectives.Objective(str(index)) for index in range(known.sum())],
        [bluepyopt.parameters.Parameter(prior.name, bounds=[0, 1]) for prior in cell.priors],
    )
    base = [
        float(np.clip(prior.to_unit(np.array(prior.base)), 0.01, 0.99)) for prior in cell.priors
    ]
    search = DEAPOptimisationCMA(
        evaluator=evaluator, offspring_size=OFFSPRING, centroids=[base], sigma=0.2, seed=1
    )
    with contextlib.suppress(OutOfTime):
        search.run(max_ngen=100_000)
    cell.set(min(tried, key=lambda item: item[0])[1])
    return [cell.run(sweep.stimulus_na, sweep.dt_ms) for sweep in unseen], len(tried)
