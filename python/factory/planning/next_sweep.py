"""The sweep to record next: that on which a fit's equally good models disagree most."""

from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from factory.engines.interface import Injection
from factory.fitting.stored import Fit
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Rows
from factory.parallel.executor import Replicas
from factory.planning.currents import propose_currents
from factory.planning.options import PlanningOptions
from factory.planning.result import Sensitivity
from factory.signals.stimuli import Waveform
from factory.support.errors import FactoryError

_SMOOTHING_MS = 20  # so that it counts whether models spike, and not a spike's jitter
_MOST_MEMBERS = 32


def next_sweep(
    fit: Fit, recipe: CellRecipe, replicas: Replicas, options: PlanningOptions
) -> Sensitivity:
    members = np.array(fit.ensemble["values"])
    if len(members) < 2:
        raise FactoryError(
            f"{fit.folder} has one model, as its search was too short for an ensemble. Fit again "
            "with more `evaluations=`."
        )
    members = members[np.unique(np.linspace(0, len(members) - 1, _MOST_MEMBERS).astype(int))]
    known = dict(zip(fit.ensemble["names"], members.T, strict=True))
    design = replicas.original.design
    columns = [known.get(p.name, np.full(len(members), p.base)) for p in design.parameters]
    rows, width = Rows.of(np.column_stack(columns)), round(_SMOOTHING_MS / design.signals[0].dt_ms)

    def cost(model: CellModel, injection: Injection) -> float:
        """Return minus the RMS deviation among the members that do not diverge."""
        voltage_mv = model.respond(rows, [injection]).values[0][:, 0]
        voltage_mv = voltage_mv[(np.abs(voltage_mv) <= model.limits[0]).all(axis=1)]
        smoothed_mv = uniform_filter1d(voltage_mv, max(1, width))
        return -float(np.sqrt(smoothed_mv.var(axis=0).mean()) if len(voltage_mv) else 0)

    currents = propose_currents(recipe, replicas.original, options, partial(replicas.map, cost))
    ranked = sorted(zip(replicas.map(cost, list(currents.values())), currents, strict=True))
    sweeps = [{"name": name, "disagreement_mv": -own} for own, name in ranked]
    best = Waveform(currents[ranked[0][1]].command, recipe.dt)
    return Sensitivity(0.0, "mV", sweeps=sweeps, stimulus=best)
