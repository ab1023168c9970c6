"""Setting a run's intervals and flags, on rows that no network was trained on."""

import math
from pathlib import Path

import numpy as np

from factory.learn.inference.answers import COVERAGE, UNDETERMINED_SHARE
from factory.learn.inference.networks import Networks
from factory.learn.inference.novelty import Novelty, is_silent
from factory.learn.run import Calibration, Run
from factory.learn.training.data import TrainingData
from factory.support.progress import log

_FALSE_ALARMS = 0.005  # the share of ordinary rows that are flagged as unlike the training data
_CALIBRATION_ROWS = 10_000  # these settle the coverage to 0.3 %
_FEWEST_GOOD_ROWS = round(1 / _FALSE_ALARMS)  # with fewer, the limit is just the largest score
_NOVELTY_ROWS = 4096  # four times the most features that are whitened together
_QUANTILES = 201  # steps of 0.5 %


def calibrate(run: Run, folder: Path, data: TrainingData) -> Calibration:
    networks, signal = Networks(run, folder), run.targets.signal
    batches = data.noise.over(data.training.sample(_NOVELTY_ROWS), 0)
    novelty = Novelty.fit(signal, (batch.signals for batch in batches))
    novelty.save(folder)
    parts = [
        (batch.labels, *networks(batch.signals), novelty.score(batch.signals))
        for batch in data.noise.over(data.validation.sample(_CALIBRATION_ROWS), 0)
    ]
    labels, estimate, spread, scores = map(np.concatenate, zip(*parts, strict=True))
    if len(labels) < _FEWEST_GOOD_ROWS:
        log.warning(f"With only {len(labels)} validation rows, intervals and flags are rough.")
    errors_in_spreads = np.abs(estimate - labels) / spread
    rms = np.sqrt(np.mean((estimate - labels) ** 2, axis=0))
    unknown = rms > UNDETERMINED_SHARE * labels.std(axis=0)
    return Calibration(
        rows=len(labels),
        widths=_conformal(errors_in_spreads, COVERAGE).tolist(),
        error_quantiles=np.quantile(
            errors_in_spreads, np.linspace(0, 1, _QUANTILES), axis=0
        ).T.tolist(),
        validation_rms=rms.tolist(),
        undetermined=np.compress(unknown, run.targets.names).tolist(),
        novelty_limit=float(_conformal(scores, 1 - _FALSE_ALARMS)),
        always_spikes=signal.kind == "spiking" and not _has_a_silent_row(data),
    )


def _has_a_silent_row(data: TrainingData) -> bool:
    return any(is_silent(batch.signals).any() for batch in data.training.sample(_NOVELTY_ROWS))


def _conformal(scores: np.ndarray, share: float) -> np.ndarray:
    """The bound that a new row's score keeps with probability `share`, given enough rows."""
    rank = min(math.ceil(share * (len(scores) + 1)), len(scores))
    return np.sort(scores, axis=0)[rank - 1]
