"""Judging a row whose noise differs between the engines.

The fast engine runs the row with many seeds. If it is right, the reference's one run is another
member of that ensemble, and none of its statistics lies far outside the others'.
"""

from typing import Any

import numpy as np

from factory.models.interface import Batch, Rows, Status
from factory.models.protocols import Auditable
from factory.support.randomness import stream

ENSEMBLE = 32
# Standard deviations of the ensemble. A normal statistic goes beyond this once in 2,000 rows; the
# audit's allowance for ill-conditioned rows covers those that are far from normal.
_MOST_DEVIATIONS = 4.0
# Of the reference's own value, a difference that is small however little the ensemble scatters.
_NEGLIGIBLE_SHARE = 0.02


def compare_statistics(model: Auditable, row: Rows, reference: Batch) -> dict[str, Any]:
    """Return whether the engines agree, and the statistic that is worst against its bound."""
    seeds = stream(int(row.seeds[0])).randint(2**31, size=ENSEMBLE)
    ensemble = model.simulate(
        Rows(row.index.repeat(ENSEMBLE), row.values.repeat(ENSEMBLE, 0), seeds)
    )
    sound = ensemble.status != Status.FAILED
    if sound.sum() < ENSEMBLE / 2:
        return {"agrees": False, "statistic": "the share of seeds that fail", "of_bound": 2.0}

    measured = []  # a name, the values of the reference and then of the ensemble, and a floor
    for signal in model.design.signals:
        runs = np.concatenate(
            [reference.signals[signal.name], ensemble.signals[signal.name][sound]]
        )
        floor = _NEGLIGIBLE_SHARE * runs[0].std(axis=1) + signal.scale
        roughness = np.median(np.abs(np.diff(runs)), axis=2)  # which a chance spike hardly moves
        measured += [
            (f"the mean of {signal.name}", runs.mean(axis=2), floor),
            (f"the spread of {signal.name}", runs.std(axis=2), floor),
            (f"the roughness of {signal.name}", roughness, _NEGLIGIBLE_SHARE * roughness[0]),
            (f"the time course of {signal.name}", _distances_from_the_rest(runs), floor),
        ]
    for name, values in ensemble.summaries.items():
        measured.append((name, np.concatenate([reference.summaries[name], values[sound]]), 1.0))

    shares = {}
    for name, (theirs, *ours), floor in measured:
        bound = _MOST_DEVIATIONS * np.std(ours, axis=0, ddof=1) + floor + np.finfo(np.float32).tiny
        shares[name] = float(np.max(np.abs(theirs - np.mean(ours, axis=0)) / bound))
    worst = max(shares, key=shares.__getitem__)
    return {"agrees": shares[worst] <= 1, "statistic": worst, "of_bound": shares[worst]}


def _distances_from_the_rest(runs: np.ndarray) -> np.ndarray:
    """Return each run's RMS distance from the mean of the others, never counting the first."""
    members, total = len(runs) - 1, runs[1:].sum(axis=0, dtype=float)
    means = [total / members, *((total - run) / (members - 1) for run in runs[1:])]
    return np.array(
        [np.sqrt(np.mean((a - b) ** 2, axis=1)) for a, b in zip(runs, means, strict=True)]
    )
