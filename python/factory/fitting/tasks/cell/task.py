"""What the best model does: on every sweep, beside the cell's own repeats, and in plain NEURON."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from factory.fitting.search.ensemble import Ensemble
from factory.fitting.search.space import Space
from factory.fitting.stored import Fit
from factory.fitting.task import Plan, Settings
from factory.fitting.tasks.cell import recipes
from factory.fitting.tasks.cell.export import engines_differ, export_model
from factory.fitting.tasks.cell.verdict import naming_fixed
from factory.fitting.tasks.current_clamp.targets import SweepTarget
from factory.models import load_recipe
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Rows
from factory.recipe.source import FIT_RECIPE_FILE

_AT_LIMIT_SHARE = 0.02  # of the prior, from either end
_LONGEST_EXAMPLE_MS = 3000  # of what NEURON runs for the currents' shares and the export's check
_SWEEPS_AT_A_TIME = 64


@dataclass(frozen=True)
class Outcome:
    """For the report."""

    plan: Plan
    space: Space
    ensemble: Ensemble
    responses: dict[Any, np.ndarray]  # the model's, by target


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
    best, example = space.values(ensemble.points)[0], plan.example()
    example = example.part(slice(round(_LONGEST_EXAMPLE_MS / example.dt_ms)))
    recipes.write_recipe(folder, plan.recipe.exact(), searched, best, example)
    recipe = load_recipe(folder / FIT_RECIPE_FILE)
    assert isinstance(recipe, CellRecipe)
    with closing(CellModel(recipe, searched.engine)) as model:
        responses = _responses(model, recipe, best, plan.targets)
        export = export_model(folder, recipe, model, best, plan.spike_threshold_mv)
        charges = model.channel_charges(best, example.injection(recipe.dt))
    if engines_differ(export):  # the verdict must be on the cell that NEURON will run
        with closing(CellModel(recipe, "neuron")) as reference:
            responses = _responses(reference, recipe, best, plan.targets)
    assessment, recording = plan.assess(responses), plan.recording
    ensemble = ensemble.graded(assessment.verdict["grade"])
    parameters = describe_parameters(space, ensemble)
    fit = Fit(
        folder,
        verdict=naming_fixed(assessment.verdict, parameters),
        scores=assessment.scores,
        cell={"name": searched.source.name, "area_um2": recipe.cell.area},
        parameters=parameters,
        ensemble=describe_ensemble(space, ensemble),
        sweeps=[
            {"name": t.sweep.name, "protocol": t.sweep.protocol, "role": selection.role_of(t)}
            | assessment.sweeps[t]
            for t in plan.targets
        ],
        currents={"sweep": example.sweep.name} | _shares(charges),
        export=export,
        recording={
            "name": recording.path.name if recording.path else "",
            "clamp": recipe.stimulus[0].clamp,
            "junction_potential_mv": float(recording.junction_mv),
            "spike_threshold_mv": plan.spike_threshold_mv,
            "notes": recording.notes,
        },
        search={"seed": int(settings.seed), "evaluations": evaluations, "engine": searched.engine},
        identity=identity,
    )
    return fit, Outcome(plan, space, ensemble, responses)


def _responses(
    model: CellModel, recipe: CellRecipe, values: np.ndarray, targets: Sequence[SweepTarget]
) -> dict[SweepTarget, np.ndarray]:
    found, limit = {}, float(model.limits[0])
    for first in range(0, len(targets), _SWEEPS_AT_A_TIME):
        some = targets[first : first + _SWEEPS_AT_A_TIME]
        rows = Rows.of(np.tile(values, (len(some), 1)))
        traces = model.respond(rows, [target.injection(recipe.dt) for target in some], paired=True)
        for target, channels in zip(some, traces.values, strict=True):
            # A run that diverges is to score badly, not to drop out of the means.
            found[target] = np.nan_to_num(channels[0, 0], nan=limit).clip(-limit, limit)
    return found


def describe_ensemble(space: Space, ensemble: Ensemble) -> dict[str, list]:
    return {
        "names": [prior.name for prior in space.priors],
        "losses": ensemble.losses.tolist(),
        "values": space.values(ensemble.points).tolist(),
    }


def describe_parameters(space: Space, ensemble: Ensemble) -> dict[str, dict[str, Any]]:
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
            "fixed": column not in free,
        }
        for column, prior in enumerate(space.priors)
    }
    if ensemble.range is not None:
        for column, (low, high) in enumerate(space.values(ensemble.range).T.tolist()):
            undetermined = column in free[ensemble.undetermined] if column in free else None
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
