"""A trained network's answer, as a place for the search to start."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from factory.recordings import Recording, Sweep
from factory.support.errors import FactoryError
from factory.support.extras import require
from factory.support.progress import log


def recipe_of(run: Path) -> dict[str, Any]:
    return require("factory.learn.run", "train").load_run(run).sources[0].recipe


def answer_of(run: Path, sweeps: Sequence[Sweep]) -> dict[str, float]:
    """The median over the sweeps that had the run's stimulus. Empty if none had."""
    network = require("factory.learn.ensemble", "train").Ensemble(run)
    from factory.learn.matching import observations
    from factory.learn.problem import clamp_of, stimuli_in

    problem, stimuli = network.problem, stimuli_in(network.constants)
    try:
        if (clamp := clamp_of(network.constants, problem.signal)) != sweeps[0].clamp:
            raise FactoryError(f"it was trained in {clamp} clamp.")
        found = observations(Recording(None, list(sweeps)), problem.signal, stimuli, chosen=False)
    except FactoryError as mismatch:
        log.warning(
            f"The fit starts without the network in {run}, which cannot read it: {mismatch}"
        )
        return {}
    labels = network.answer(np.array([item.signals for item in found])).estimate
    values = problem.to_physical(np.median(labels, axis=0)[None])[0]
    log.info(f"Starting from the network's answer for {', '.join(item.name for item in found)}")
    return dict(zip(problem.names, values.tolist(), strict=True))
