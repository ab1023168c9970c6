"""Setting a run's intervals and flags, on rows that no network was trained on."""

import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from factory.learn.diagnostics import flags
from factory.learn.diagnostics.misfit import MisfitCheck, can_be_checked
from factory.learn.diagnostics.novelty import Novelty
from factory.learn.examples import ExampleBatch
from factory.learn.mixture import Mixture, Widening
from factory.learn.prediction.answers import COVERAGE
from factory.learn.prediction.networks import Networks
from factory.learn.run import Calibration, Limits, Run
from factory.learn.spreads import SpreadCorrection
from factory.learn.training.data import TrainingData
from factory.learn.training.pace import fit_pace
from factory.models import spike_bounds
from factory.support.consent import NeedsConsent
from factory.support.covariance import UNDETERMINED_SHARE
from factory.support.errors import FactoryError
from factory.support.progress import log

# The shares of ordinary rows that are flagged: as "unlike", as "misfit", and for each other reason.
_FALSE_ALARMS, _MISFIT_FALSE_ALARMS, _OTHER_FALSE_ALARMS = 0.005, 0.007, 0.002
_CALIBRATION_ROWS = 10_000  # these settle the coverage to 0.3 %
_FEWEST_GOOD_ROWS = round(1 / _FALSE_ALARMS)  # with fewer, the limit is just the largest score
# With fewer rows, even their largest error is exceeded more often than an interval may be.
_FEWEST_ROWS, _BEYOND_ANY_PRIOR = round(COVERAGE / (1 - COVERAGE)), 1e9
_NOVELTY_ROWS = 4096  # four times the most features that are whitened together
_QUANTILES = 201  # steps of 0.5 %
_SPIKE_MARGINS_MV = (0.0, 2.0, 5.0, 10.0, 20.0, 40.0)
_ROUGHNESS_SLACK = 1.1  # for a file's own rounding and resampling
# The misfit is measured on the most rows of these that take under half a minute.
_MISFIT_ROWS, _MISFIT_SECONDS, _TIMED_ROWS = (1000, 400, 100), 30, 4
# A few hundred validation rows can set a limit too low by chance. These are even odds.
_LEAST_PACE = 0.0
_MOST_MIXTURE_VALUES = 2**25


def calibrate(run: Run, folder: Path, data: TrainingData) -> Calibration:
    networks, signal = Networks(run, folder, data.architecture), run.targets.signal
    novelty = Novelty.fit(signal, data.training_signals(_NOVELTY_ROWS), data.scales)
    novelty.save(folder)
    parts = [
        (batch.labels, *networks(batch.signals)[:2], novelty.score(batch.signals))
        for batch in _validation(data)
    ]
    labels, estimate, spread, scores = map(np.concatenate, zip(*parts, strict=True))
    novelty_limit = float(_conformal(scores, 1 - _FALSE_ALARMS))
    scores = np.minimum(scores, novelty_limit)
    if len(labels) < _FEWEST_GOOD_ROWS:
        log.warning(f"With only {len(labels)} validation rows, intervals and flags are rough.")
        correction = SpreadCorrection.none(labels.shape[1])
    else:
        correction = SpreadCorrection.fit(estimate - labels, spread, scores, COVERAGE)
    if networks.is_joint:
        _fit_widening(run, networks, data).save(folder)
    errors_in_spreads = np.abs(estimate - labels) / correction(spread, scores)
    if len(labels) < _FEWEST_ROWS:
        log.warning("That is too few to set any interval, so each is the prior's whole range.")
        errors_in_spreads *= _BEYOND_ANY_PRIOR
    rms = np.sqrt(np.mean((estimate - labels) ** 2, axis=0))
    unknown = rms > UNDETERMINED_SHARE * labels.std(axis=0)
    return Calibration(
        rows=len(labels),
        correction=correction,
        widths=_conformal(errors_in_spreads, COVERAGE).tolist(),
        error_quantiles=np.quantile(
            errors_in_spreads, np.linspace(0, 1, _QUANTILES), axis=0
        ).T.tolist(),
        validation_rms=rms.tolist(),
        undetermined=np.compress(unknown, run.targets.names).tolist(),
        novelty_limit=novelty_limit,
        limits=Limits(
            _spike_margin_mv(run, data),
            signal.kind == "spiking" and not _has_a_silent_row(data),
            _most_roughness(data) if signal.repeats else None,
            _most_misfit(run, networks, data),
            pace=_most_pace(folder, data),
        ),
    )


def _validation(data: TrainingData, most: int = _CALIBRATION_ROWS) -> Iterator[ExampleBatch]:
    return data.noise.over(data.validation.sample(most))


def _fit_widening(run: Run, networks: Networks, data: TrainingData) -> Widening:
    varied = run.targets.varied
    most = _MOST_MIXTURE_VALUES // (run.settings.ensemble * (varied.sum() + 4) ** 2)
    batches = _validation(data, min(_CALIBRATION_ROWS, int(most)))
    mixtures, labels = zip(*((networks.mixture(b.signals), b.labels) for b in batches), strict=True)
    return Widening.fit(Mixture.joined(mixtures), np.concatenate(labels)[:, varied])


def _spike_margin_mv(run: Run, data: TrainingData) -> float | None:
    """Find the least margin with which stored, noisy rows keep the rule that accepted them."""
    if not (bounds := spike_bounds(run.sources[0].recipe, run.targets.signal)):
        return None
    for margin_mv in _SPIKE_MARGINS_MV:
        broken = [flags.breaks_a_rule(bounds, b.signals, margin_mv) for b in _validation(data)]
        if np.concatenate(broken).mean() <= _OTHER_FALSE_ALARMS:
            return margin_mv
    return None


def _has_a_silent_row(data: TrainingData) -> bool:
    return any(flags.is_silent(b.signals).any() for b in data.training.sample(_NOVELTY_ROWS))


def _most_roughness(data: TrainingData) -> list[list[float]]:
    found = np.concatenate([flags.roughness(batch.signals) for batch in _validation(data)])
    limits = _conformal(found, 1 - _OTHER_FALSE_ALARMS / max(found[0].size, 1))
    return (_ROUGHNESS_SLACK * limits + data.targets.signal.resolution).tolist()


def _most_pace(folder: Path, data: TrainingData) -> float | None:
    if not (pace := fit_pace(data)):
        return None
    pace.save(folder)
    scores = np.concatenate([pace.score(batch.signals) for batch in _validation(data)])
    return max(float(_conformal(scores, 1 - _FALSE_ALARMS)), _LEAST_PACE)


def _most_misfit(run: Run, networks: Networks, data: TrainingData) -> float | None:
    if not can_be_checked(run):
        return None
    try:
        check = MisfitCheck(run, data.constants)
        first = next(_validation(data, _TIMED_ROWS)).signals
        estimates = networks(first)[0]
        check(first[:1], estimates[:1])  # which may have to compile
        clock = time.process_time if check.model.runs_in_process else time.monotonic
        started = clock()
        check(first, estimates)
        seconds = (clock() - started) / len(first)
        if not (rows := next((n for n in _MISFIT_ROWS if n * seconds < _MISFIT_SECONDS), 0)):
            raise FactoryError("The model is too slow for that.")
        misfits = [check(b.signals, networks(b.signals)[0]) for b in _validation(data, rows)]
    except FactoryError as error:
        remedy = " If you trust them, run `factory verify DIR --resimulate 1` before training."
        reason = f"{error}{remedy if isinstance(error, NeedsConsent) else ''}"
        log.info(f"This run will not check its estimates by simulating them. {reason}")
        return None
    limit = float(_conformal(np.concatenate(misfits), 1 - _MISFIT_FALSE_ALARMS))
    limit += run.targets.signal.resolution  # for a file's own rounding and resampling
    return limit if math.isfinite(limit) else None


def _conformal(scores: np.ndarray, share: float) -> np.ndarray:
    """Return the bound that a new row's score keeps with probability `share`."""
    rank = min(math.ceil(share * (len(scores) + 1)), len(scores))
    return np.sort(scores, axis=0)[rank - 1]
