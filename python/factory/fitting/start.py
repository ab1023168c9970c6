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
    network = require("factory.learn.inference.ensemble", "train").Ensemble(run)
    from factory.learn.inference.matching import observations
    from factory.learn.targets import clamp_of, stimuli_in

    targets, stimuli = network.targets, stimuli_in(network.constants)
    try:
        if (clamp := clamp_of(network.constants, targets.signal)) != sweeps[0].clamp:
            raise FactoryError(f"it was trained in {clamp} clamp.")
        found = observations(Recording(None, list(sweeps)), targets.signal, stimuli, chosen=False)
    except FactoryError as mismatch:
        log.warning(
            f"The fit starts without the network in {run}, which cannot read it: {mismatch}"
        )
        return {}
    labels = network.answer(np.array([item.signals for item in found])).estimate
    values = targets.to_physical(np.median(labels, axis=0)[None])[0]
    log.info(f"Starting from the network's answer for {', '.join(item.name for item in found)}")
    return dict(zip(targets.names, values.tolist(), strict=True))
