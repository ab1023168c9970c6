"""Answering observations block by block: with estimates, with samples or with densities."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from factory.learn.diagnostics.flags import REASONS
from factory.learn.prediction.answers import Answers
from factory.learn.prediction.comparison import compare_with_sweeps, overlays_of, refine_answers
from factory.learn.prediction.matching import Observation
from factory.learn.prediction.predictor import Predictor
from factory.learn.prediction.reading import Observed
from factory.learn.prediction.results import Prediction
from factory.learn.resimulation import Overlay, RunModels
from factory.learn.targets import is_of_a_pipette
from factory.support.consent import NeedsConsent
from factory.support.errors import FactoryError
from factory.support.progress import log, progress

_MOST_DRAWN = 6
_BLOCK_ROWS, _REFINED_BLOCK_ROWS = 256, 8  # the second keeps the progress bar moving
_MOST_SAMPLED_VALUES = 2**27  # 1 GB


def _answered_blocks(
    predictor: Predictor,
    observed: Observed,
    rows: int = _BLOCK_ROWS,
    resimulate: bool | None = None,
    asked: bool = False,
) -> Iterator[tuple[list[Observation], np.ndarray, Answers]]:
    if resimulate is None and observed.is_own_model:  # the check could only raise false alarms
        resimulate = False
    check = predictor.misfit_check(resimulate, asked)
    with progress("Rows", observed.count, observed.count > rows) as advance:
        while block := list(islice(observed.observations, rows)):
            signals = np.array([each.signals for each in block], np.float32)
            answers = predictor.answer(signals, check)
            answers.flag("protocol", np.array([each.has_another_protocol for each in block]))
            yield block, signals, answers
            advance(len(block))


def estimate_rows(
    predictor: Predictor,
    observed: Observed,
    models: RunModels,
    refine: bool,
    draw: bool,
    resimulate: bool | None,
) -> Prediction:
    sources, parts, overlays = list[str](), list[Answers](), list[Overlay]()
    misfits: dict[int, tuple[float, float]] = {}
    rows = _REFINED_BLOCK_ROWS if refine else _BLOCK_ROWS
    for block, _, answers in _answered_blocks(predictor, observed, rows, resimulate, models.asked):
        if refine:
            answers, found = refine_answers(models, block, answers)
            misfits |= {len(sources) + row: misfit for row, misfit in found.items()}
        if draw and not parts:
            try:
                overlays = overlays_of(models, block[:_MOST_DRAWN], answers.estimate[:_MOST_DRAWN])
            except NeedsConsent as error:
                log.warning(f"The estimates are drawn without the model's traces. {error}")
        sources += [observation.name for observation in block]
        parts.append(answers)
    answers = Answers.joined(parts)
    tests, compared = compare_with_sweeps(models, answers.estimate[0], observed.test_sweeps)

    _warn_of_flags(answers, predictor)
    targets = predictor.targets
    in_clean, in_recordings = (
        np.isin(targets.names, own.calibration.undetermined)
        for own in (predictor, predictor.for_recordings or predictor)
    )
    never_determined = np.where(answers.as_recording[:, None], in_recordings, in_clean)
    return Prediction(
        priors=targets.priors,
        sources=sources,
        estimate=targets.to_physical(answers.estimate),
        low=targets.to_physical(answers.low),
        high=targets.to_physical(answers.high),
        undetermined=answers.undetermined | never_determined,
        unlike_training=answers.unlike_training,
        signal=targets.signal,
        misfits=misfits,
        tests=tests,
        overlays=overlays + compared,
        reasons=answers.reasons,
        as_recording=answers.as_recording,
    )


def draw_samples(
    predictor: Predictor, observed: Observed, count: int, seed: int
) -> tuple[np.ndarray, Answers]:
    """Return physical values as (rows, count, parameters), and the rows' answers."""
    if observed.count * count * len(predictor.targets.priors) > _MOST_SAMPLED_VALUES:
        raise FactoryError(
            f"{count:,} samples for each of {observed.count:,} rows are over the limit of "
            f"{_MOST_SAMPLED_VALUES:,} values. Lower `n=`, or give fewer rows at a time."
        )
    random, labels, parts = np.random.default_rng(seed), [], []
    for _, signals, answers in _answered_blocks(predictor, observed):
        labels.append(predictor.sample(signals, answers, count, random))
        parts.append(answers)
    _warn_of_flags(answers := Answers.joined(parts), predictor)
    return predictor.targets.to_physical(np.concatenate(labels)), answers


def log_densities(predictor: Predictor, observed: Observed, values: np.ndarray) -> np.ndarray:
    targets, found, parts = predictor.targets, [], []
    if values.shape[1:] != (len(targets.priors),) or observed.count not in (1, len(values)):
        raise FactoryError(
            f"`values=` is {values.shape}, but must be ({observed.count}, "
            f"{len(targets.priors)}): a set of parameters for each row of the source."
        )
    with np.errstate(invalid="ignore", divide="ignore"):  # for values outside the prior
        labels = np.nan_to_num(targets.to_labels(values), nan=-2.0)[:, targets.varied]
    points = labels.reshape(observed.count, -1, labels.shape[1])
    for block, signals, answers in _answered_blocks(predictor, observed):
        own, points = np.split(points, [len(block)])
        found.append(predictor.log_density(signals, answers, own).ravel())
        parts.append(answers)
    _warn_of_flags(Answers.joined(parts), predictor)
    return np.concatenate(found) + targets.log_stretch(values)


def _warn_of_flags(answers: Answers, predictor: Predictor) -> None:
    if flagged := int(answers.unlike_training.sum()):
        counts = zip(REASONS, answers.flags.sum(axis=0), strict=True)
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts if count)
        log.warning(
            f"{flagged:,} of {len(answers.estimate):,} traces are unlike the training data "
            f"({reasons}), and get the priors' whole ranges."
        )
    if answers.has("noisy").any():
        log.warning(f"To answer the noisy ones, {_remedy_for_noise(predictor)}.")


def _remedy_for_noise(predictor: Predictor) -> str:
    noisiest = (predictor.for_recordings or predictor).run.settings
    if noisiest.for_recordings:
        return f"train with `for_recordings=True` and a `noise=` above {noisiest.noise:g}"
    if is_of_a_pipette(predictor.constants, predictor.targets.signal) and not noisiest.noise:
        return "train again into this folder without `for_recordings=False`"
    return "train with as much `noise=` as they have"
