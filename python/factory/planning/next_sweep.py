"""The sweep to record next: that on which a fit's equally good models disagree most."""

from contextlib import closing
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from factory.fitting.stored import Fit
from factory.generate.first_use import prepare_checked_model
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Model, Rows
from factory.parallel.executor import Executor
from factory.planning.currents import Frame, best_current, usual_currents
from factory.planning.options import Settings
from factory.planning.result import Sensitivity
from factory.signals.stimuli import Waveform
from factory.support.errors import FactoryError

_SMOOTHING_MS = 20  # so that it counts whether models spike, and not a spike's jitter
_MOST_MEMBERS = 32


def study_fit(fit: Fit, recipe: CellRecipe, settings: Settings) -> Sensitivity:
    members = np.array(fit.ensemble["values"])
    if len(members) < 2:
        raise FactoryError(
            f"{fit.folder} has one model, as its search was too short for an ensemble. Fit again "
            "with more `evaluations=`."
        )
    members = members[np.unique(np.linspace(0, len(members) - 1, _MOST_MEMBERS).astype(int))]
    with closing(
        Executor(settings.workers).replicate(prepare_checked_model(recipe, "auto"))
    ) as threads:
        model = threads.original
        assert isinstance(model, CellModel)
        known = dict(zip(fit.ensemble["names"], members.T, strict=True))
        columns = [
            known.get(p.name, np.full(len(members), p.base)) for p in model.design.parameters
        ]
        frame = settings.frame(recipe, model, model.design.signals[0])
        measure = partial(_disagreement_mv, Rows.of(np.column_stack(columns)), frame)

        def costs(candidates: list[np.ndarray]) -> list[float]:
            return [-found for found in threads.map(measure, candidates)]

        currents = usual_currents(frame)
        if settings.optimise:
            currents["optimised"] = best_current(frame, costs, settings.evaluations, settings.seed)
        ranked = sorted(zip(costs(list(currents.values())), currents, strict=True))
    sweeps = [{"name": name, "disagreement_mv": -cost} for cost, name in ranked]
    return Sensitivity(
        0.0, "mV", sweeps=sweeps, stimulus=Waveform(currents[ranked[0][1]], recipe.dt)
    )


def _disagreement_mv(members: Rows, frame: Frame, model: Model, current_na: np.ndarray) -> float:
    """The RMS deviation among the smoothed voltages of the members that do not diverge."""
    assert isinstance(model, CellModel)
    voltage_mv = model.respond(members, [frame.injection(current_na)]).values[0][:, 0]
    voltage_mv = voltage_mv[(np.abs(voltage_mv) <= model.limits[0]).all(axis=1)]
    smoothed_mv = uniform_filter1d(voltage_mv, max(1, round(_SMOOTHING_MS / frame.sample_ms)))
    return float(np.sqrt(smoothed_mv.var(axis=0).mean())) if len(voltage_mv) else 0.0
