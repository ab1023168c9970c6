"""What the best model does: on every sweep, beside the cell's own repeats, and in plain NEURON."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from factory.fitting import recipes
from factory.fitting.ensemble import Ensemble
from factory.fitting.export import export_model
from factory.fitting.plan import Plan, Settings
from factory.fitting.scores import Scores, SweepScore, combine, score_sweep
from factory.fitting.space import Space
from factory.fitting.stored import Fit
from factory.fitting.targets import Target
from factory.fitting.verdict import judge
from factory.models import load_recipe
from factory.models.cell.model import CellModel
from factory.models.cell.protocol import DIVERGED_MV
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Rows
from factory.recipe.source import FIT_RECIPE_FILE
from factory.recordings import repeats

_AT_LIMIT_SHARE = 0.02  # of the prior, from either end
_LONGEST_EXAMPLE_MS = 3000  # of what NEURON runs for the currents' shares and the export's check
_SWEEPS_AT_A_TIME = 64


@dataclass(frozen=True)
class Outcome:
    """For the report."""

    plan: Plan
    space: Space
    ensemble: Ensemble
    model_mv: dict[Target, np.ndarray]


def examine(
    plan: Plan,
    searched: CellModel,
    ensemble: Ensemble,
    folder: Path,
    identity: str,
    settings: Settings,
    evaluations: int,
) -> tuple[Fit, Outcome]:
    """Writes the recipe and the exported model. All scores are those of that stored recipe."""
    space, selection = Space(searched.design.parameters), plan.selection
    members = space.values(ensemble.points)
    best, example = members[0], _example(plan.selection.simulated)
    recipes.write_recipe(folder, plan.recipe, searched, best, example)
    recipe = load_recipe(folder / FIT_RECIPE_FILE)
    assert isinstance(recipe, CellRecipe)
    with closing(CellModel(recipe, searched.engine)) as model:
        model_mv = _responses(model, recipe, best, plan.targets)
        export = export_model(folder, recipe, model, best, example)
        charges = model.ask_neuron("channel_charges", best, example.injection(recipe.dt))
    by_sweep = {target: score_sweep(target, model_mv[target]) for target in plan.targets}
    held_out, fitted = (
        combine([by_sweep[target] for target in group])
        for group in (selection.held_out, selection.fitted)
    )
    spread = _between_repeats(selection.held_out) or _between_repeats(plan.targets)
    recording = plan.recording
    fit = Fit(
        folder,
        verdict=judge(held_out, fitted, spread),
        scores={
            "held_out": asdict(held_out),
            "fitted": asdict(fitted),
            "between_repeats": spread and asdict(spread),
            "held_out_by_protocol": _by_protocol(selection.held_out, by_sweep),
        },
        cell={"name": searched.source.name, "area_um2": recipe.cell.area},
        parameters=_parameters(space, ensemble),
        ensemble={
            "names": [prior.name for prior in space.priors],
            "losses": ensemble.losses.tolist(),
            "values": members.tolist(),
        },
        sweeps=[_describe(t, selection.role_of(t)) | asdict(by_sweep[t]) for t in plan.targets],
        currents={"sweep": example.sweep.name} | _shares(charges),
        export=export,
        recording={
            "name": recording.path.name if recording.path else "",
            "junction_potential_mv": float(recording.junction_mv),
            "spike_threshold_mv": example.threshold_mv,
            "notes": recording.notes,
        },
        search={"seed": int(settings.seed), "evaluations": evaluations, "engine": searched.engine},
        identity=identity,
    )
    return fit, Outcome(plan, space, ensemble, model_mv)


def _example(targets: Sequence[Target]) -> Target:
    """A sweep with a middling train of spikes, or else the strongest."""
    spiking = sorted((t for t in targets if len(t.spikes_ms)), key=lambda t: len(t.spikes_ms))
    chosen = (
        spiking[len(spiking) * 2 // 3]
        if spiking
        else max(targets, key=lambda t: abs(t.amplitude_na))
    )
    return replace(chosen, drift_na=0.0).part(slice(round(_LONGEST_EXAMPLE_MS / chosen.dt_ms)))


def _responses(
    model: CellModel, recipe: CellRecipe, values: np.ndarray, targets: Sequence[Target]
) -> dict[Target, np.ndarray]:
    found = {}
    for first in range(0, len(targets), _SWEEPS_AT_A_TIME):
        some = targets[first : first + _SWEEPS_AT_A_TIME]
        rows = Rows.of(np.tile(values, (len(some), 1)))
        traces = model.respond(rows, [target.injection(recipe.dt) for target in some], paired=True)
        for target, voltage_mv in zip(some, traces.voltage_mv, strict=True):
            # A run that diverges is to score badly, not to drop out of the means.
            reading_mv = np.nan_to_num(voltage_mv[0, 0], nan=DIVERGED_MV)
            found[target] = reading_mv.clip(-DIVERGED_MV, DIVERGED_MV)
    return found


def _between_repeats(targets: Sequence[Target]) -> Scores | None:
    """Each repeat as a model of the one before it."""
    of_sweep = {target.sweep: target for target in targets}
    scores = [
        score_sweep(of_sweep[one], of_sweep[other].voltage_mv)
        for group in repeats(of_sweep)
        for one, other in pairwise(group)
    ]
    return combine(scores) if scores else None


def _by_protocol(targets: Sequence[Target], scores: dict[Target, SweepScore]) -> dict[str, Any]:
    return {
        protocol: asdict(combine([scores[t] for t in targets if t.sweep.protocol == protocol]))
        for protocol in dict.fromkeys(target.sweep.protocol for target in targets)
    }


def _describe(target: Target, role: str) -> dict[str, Any]:
    sweep = target.sweep
    return {
        "name": sweep.name,
        "protocol": sweep.protocol,
        "role": role,
        "holding_na": target.holding_na,
        "amplitude_na": target.amplitude_na,
    }


def _parameters(space: Space, ensemble: Ensemble) -> dict[str, dict[str, Any]]:
    best, free = space.values(ensemble.points[:1])[0], np.array(space.free)
    at_limit = free[ndtr(-np.abs(ensemble.points[0])) < _AT_LIMIT_SHARE]
    found = {
        prior.name: {
            "value": float(best[column]),
            "low": None,
            "high": None,
            "units": prior.units,
            "undetermined": None,
            "at_limit": column in at_limit,
        }
        for column, prior in enumerate(space.priors)
    }
    if ensemble.range is not None:
        for column, (low, high) in enumerate(space.values(ensemble.range).T.tolist()):
            undetermined = column in free[ensemble.undetermined]
            found[space.priors[column].name].update(low=low, high=high, undetermined=undetermined)
    return found


def _shares(charges: dict[str, tuple[float, float] | None]) -> dict[str, Any]:
    known = {name: charge for name, charge in charges.items() if charge is not None}
    totals = np.maximum(np.sum([(0, 0), *known.values()], axis=0), 1e-30)
    return {
        "inward": {name: float(charge[0] / totals[0]) for name, charge in known.items()},
        "outward": {name: float(charge[1] / totals[1]) for name, charge in known.items()},
        "not_measured": [name for name in charges if name not in known],
    }
