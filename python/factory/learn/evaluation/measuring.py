"""A run's errors on test rows, which neither training nor calibration has seen."""

import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from factory.dataset.reader import Dataset, is_dataset
from factory.learn.encoders.spectral import SEGMENT
from factory.learn.evaluation.features import feature_errors, spike_features
from factory.learn.evaluation.metrics import ScoredAnswers
from factory.learn.evaluation.rank_test import rank_test
from factory.learn.examples import ExampleBatch, Examples
from factory.learn.mixture import Mixture, Widening
from factory.learn.noise import RecordingNoise
from factory.learn.prediction.answers import Answers
from factory.learn.prediction.predictor import Predictor
from factory.learn.resimulation import Overlay, Resimulator, RunModels
from factory.learn.run import SourceDataset, describe_source
from factory.learn.targets import Targets, currents_in, same_constants
from factory.models.interface import Signal
from factory.models.protocols import Auditable, Raster, raster_of
from factory.signals import welch
from factory.support.consent import NeedsConsent
from factory.support.errors import FactoryError
from factory.support.machine_paths import MachinePaths
from factory.support.progress import log, progress

# These keep an evaluation to about a minute, whatever the dataset's size and the model's cost.
_MOST_TEST_ROWS, _MOST_RANKED_ROWS = 200_000, 1000
_RESIMULATED_ROWS, _RESIMULATION_SECONDS, _ROWS_AT_A_TIME = 256, 30, 16
_RESIMULATED_RUNS = 8  # of a network, which is costly and never repeats in detail
_ROWS_PER_MAP_CELL, _MOST_MAP_BINS = 20, 10  # with fewer rows, a cell's RMS is mostly noise


@dataclass
class Evaluation:
    targets: Targets
    outcome: ScoredAnswers
    metrics: dict[str, Any]
    histories: list[list[dict[str, float]]]
    dataset: Path  # the first that it was trained on
    overlays: list[Overlay] = field(default_factory=list)
    rasters: dict[str, Raster] = field(default_factory=dict)


def evaluate_run(
    folder: Path,
    others: Sequence[Path] = (),
    resimulate: bool | None = None,
    network: Path | None = None,
) -> Evaluation:
    """`others` are further datasets to test on, or the run's own in a new place."""
    predictor = Predictor(folder, network)
    run, targets = predictor.run, predictor.targets
    with ExitStack() as stack:
        given = [stack.enter_context(Dataset(path)) for path in others]
        own = [_find(source, folder, given, stack) for source in run.sources]
        cells = {name for source in run.sources for name in source.variants}
        # A run for new cells is judged on those that it was not trained on.
        tested = set(run.calibration_cells) or cells - set(run.settings.hold_out)
        test = Examples(own, targets, "test", tested.__contains__)
        outcome = _answer(predictor, test)
        metrics = outcome.metrics(targets) | {
            "training_rows": run.training_rows,
            "calibration_rows": predictor.calibration.rows,
            "calibration_cells": run.calibration_cells,
            "settings": run.settings.model_dump(),
            "priors": [asdict(prior) for prior in targets.priors],
            "undetermined": predictor.calibration.undetermined,
            "residual_correlations": _correlations(outcome.errors).tolist(),
            "error_maps": _error_maps(outcome, targets),
        }
        unseen = {
            name: Examples(own, targets, "test", name.__eq__) for name in run.settings.hold_out
        }
        for dataset in (dataset for dataset in given if dataset not in own):
            targets.check_signal(dataset)
            if not same_constants(predictor.constants, dataset):
                log.warning(
                    f"{dataset.folder} has another stimulus or kernel than the training set."
                )
            # With a seed of its own, it shares no row with the training set.
            seeds = {source.header.seed for source in own}
            split = "test" if dataset.header.seed in seeds else None
            unseen[_name_of(dataset.folder, folder)] = Examples([dataset], targets, split)
        metrics["left_out"] = left_out = {
            name: _answer(predictor, rows).metrics(targets) for name, rows in unseen.items()
        }
        if other := predictor.for_recordings:
            metrics["recordings"] = _answer(other, test).metrics(targets) | {
                "settings": other.run.settings.model_dump(),
                "undetermined": other.calibration.undetermined,
            }
        if predictor.networks.class_count:
            metrics["classes"] = _confusions(predictor, test)
            for name, rows in unseen.items():
                left_out[name]["classes"] = _confusions(predictor, rows)
        if predictor.widening:
            metrics["posterior"] = _test_posterior(predictor, predictor.widening, test)
        evaluation = Evaluation(targets, outcome, metrics, run.histories, own[0].folder)
        try:
            if resimulate is False:
                raise FactoryError("That was turned off.")
            sources = [describe_source(dataset, folder) for dataset in own]
            models = RunModels(sources, targets, predictor.constants, stack, bool(resimulate))
            _resimulate(evaluation, test, models)
        except FactoryError as error:
            if resimulate is not False:
                lacks_consent = isinstance(error, NeedsConsent)
                remedy = " Allow it with `resimulate=True`." if lacks_consent else ""
                log.warning(f"No traces were re-simulated. {error}{remedy}")
            reason = MachinePaths(folder.resolve().parents).removed_from(str(error))
            metrics["resimulation"] = {"rows": 0, "reason": reason}
    return evaluation


def _name_of(dataset: Path, run: Path) -> str:
    """Return a dataset's path as it was given, or from the run's folder if it is absolute."""
    return os.path.relpath(dataset, run) if dataset.is_absolute() else str(dataset)


def _find(source: SourceDataset, folder: Path, given: list[Dataset], stack: ExitStack) -> Dataset:
    expected = Path(os.path.normpath(folder.resolve() / source.path))
    places = [
        path for path in {expected, Path(source.absolute_path or expected)} if is_dataset(path)
    ]
    for dataset in [*given, *(stack.enter_context(Dataset(path)) for path in places)]:
        if dataset.header.identity == source.identity:
            return dataset
    raise FactoryError(
        f"The run's dataset is no longer in {expected}. Give its place with `data=`."
    )


def _answer(predictor: Predictor, examples: Examples) -> ScoredAnswers:
    if not examples.count:
        raise FactoryError(
            f"{examples.datasets[0].folder} has no accepted test rows. Generate more."
        )
    labels, answers, variants, rows, scale_widths = [], [], [], [], []
    widths = [_scale_widths(predictor.targets, dataset) for dataset in examples.datasets]
    names = [dataset.header.design.variants for dataset in examples.datasets]
    with progress("Test rows", min(examples.count, _MOST_TEST_ROWS)) as advance:
        for batch in _noisy(predictor, examples, _MOST_TEST_ROWS):
            labels.append(batch.labels)
            rows.append(batch.rows)
            answers.append(predictor.own_answer(batch.signals))
            origins = list(zip(batch.sources, batch.variants, strict=True))
            variants += [names[source][variant] for source, variant in origins]
            scale_widths += [widths[source][variant] for source, variant in origins]
            advance(len(batch.rows))
    return ScoredAnswers(
        np.concatenate(labels), Answers.joined(answers), np.array(variants), np.concatenate(rows),
        np.array(scale_widths),
    )  # fmt: skip


def _scale_widths(targets: Targets, dataset: Dataset) -> np.ndarray:
    """Return the shared range and the own on the labels' scale: (variants, 2, parameters)."""
    design = dataset.header.design
    if not design.own_ranges:
        return np.ones((len(design.variants), 2, len(targets.priors)))
    shared = [(prior.low, prior.high) for prior in design.parameters]
    ends = np.array([(shared, own) for own in design.own_ranges])[:, :, targets.columns_in(dataset)]
    low, high = (targets.to_labels(ends[..., end]) for end in (0, 1))
    return np.where(high > low, (high - low) / 2, 1)


def _test_posterior(predictor: Predictor, widening: Widening, examples: Examples) -> dict[str, Any]:
    # Its calibration is a sample too, and more rows than that had would only show its scatter.
    batches = _noisy(
        predictor, examples, min(_MOST_RANKED_ROWS, predictor.calibration.rows // 2 + 1)
    )
    parts = [(predictor.networks.mixture(batch.signals), batch.labels) for batch in batches]
    mixtures, labels = zip(*parts, strict=True)
    return rank_test(predictor.targets, widening, Mixture.joined(mixtures), np.concatenate(labels))


def _noisy(predictor: Predictor, examples: Examples, most: int) -> Iterator[ExampleBatch]:
    """Yield the rows with the noise that the training had."""
    currents = currents_in(predictor.constants)
    noise = RecordingNoise(predictor.targets.signal, predictor.run.settings, currents)
    return noise.over(examples.sample(most))


def _confusions(predictor: Predictor, examples: Examples) -> dict[str, dict[str, Any]]:
    """Count the windows by their true class, and then by the chosen one."""
    names, classes = predictor.targets.names, predictor.networks.class_count
    counts = np.zeros((len(names), classes, classes), int)
    for batch in examples.sample(_MOST_TEST_ROWS):
        true = np.rint((batch.labels + 1) / 2 * (classes - 1)).astype(int)[:, None]
        chosen = predictor.networks.classes(batch.signals)
        np.add.at(counts, (np.arange(len(names)), true, chosen), 1)
    return {
        name: {"accuracy": float(np.trace(table) / table.sum()), "confusion": table.tolist()}
        for name, table in zip(names, counts, strict=True)
    }


def _correlations(errors: np.ndarray) -> np.ndarray:
    centred = errors - errors.mean(axis=0)
    scaled = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)
    return scaled.T @ scaled


def _error_maps(outcome: ScoredAnswers, targets: Targets) -> dict[str, dict[str, Any]]:
    """Map each parameter's RMS error over its range and that of the one that most affects it."""
    bins = int(np.clip(np.sqrt(len(outcome.labels) / _ROWS_PER_MAP_CELL), 2, _MOST_MAP_BINS))
    cells = np.clip((outcome.labels + 1) / 2 * bins, 0, bins - 1).astype(int).T

    def means(cell: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.bincount(cell, values, size) / np.bincount(cell, minlength=size)

    maps = {}
    for column, (name, errors) in enumerate(zip(targets.names, outcome.errors.T, strict=True)):
        effects = [np.nanstd(means(cell, np.abs(errors), bins)) for cell in cells]
        effects[column] = -1  # so that it is paired with another
        other = int(np.argmax(effects))
        rms = np.sqrt(means(cells[other] * bins + cells[column], errors**2, bins**2))
        grid = [[None if np.isnan(x) else x for x in line] for line in rms.reshape(-1, bins)]
        maps[name] = {"x": name, "y": targets.names[other], "rms": grid}
    return maps


def _resimulate(evaluation: Evaluation, test: Examples, models: RunModels) -> None:
    """Simulate the estimates of some test rows, and compare the traces with the true ones."""
    signal, outcome = evaluation.targets.signal, evaluation.outcome
    answered = len(outcome.labels)
    most = _RESIMULATED_ROWS if signal.repeats else _RESIMULATED_RUNS
    chosen = np.sort(np.random.default_rng(0).permutation(answered)[:most])
    batch = test.read(chosen * test.count // answered)
    done, simulated = _simulate_in_time(models, batch, outcome.answers.estimate[chosen])
    true = batch.signals[done]
    evaluation.metrics["resimulation"] = _misfit(true, simulated, signal)

    def model_of(row: int) -> Resimulator:
        return models.numbered(int(batch.sources[row]), int(batch.variants[row]))

    if signal.kind == "spiking" and isinstance(cell := model_of(done[0]).model, Auditable):
        threshold_mv = cell.spike_threshold_mv
        pair = (spike_features(traces[:, 0], signal, threshold_mv) for traces in (true, simulated))
        evaluation.metrics["features"] = feature_errors(*pair)
    order = np.argsort(np.mean(outcome.errors[chosen[done]] ** 2, axis=1))
    for word, share in (("small", 0.1), ("median", 0.5), ("large", 0.9), ("the largest", 1)):
        place = order[round(share * (len(order) - 1))]
        row, model = done[place], model_of(done[place])
        title = f"row {batch.rows[row]}: {word} parameter error"
        evaluation.overlays.append(Overlay(title, true[place, 0], simulated[place, 0]))
        if raster := raster_of(model.model, model.rows(batch.labels[[row]])):
            evaluation.rasters[title] = raster


def _simulate_in_time(
    models: RunModels, batch: ExampleBatch, estimates: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """Return the places in the batch that there was time for, and their signals."""
    simulated, done = np.zeros_like(batch.signals), list[int]()
    deadline = time.monotonic() + _RESIMULATION_SECONDS
    origins = zip(batch.sources.tolist(), batch.variants.tolist(), strict=True)
    for source, variant in dict.fromkeys(origins):
        places = np.flatnonzero((batch.sources == source) & (batch.variants == variant))
        for part in np.array_split(places, math.ceil(len(places) / _ROWS_AT_A_TIME)):
            if not done or time.monotonic() < deadline:
                simulated[part] = models.numbered(source, variant).signals(estimates[part])
                done += part.tolist()
    return done, simulated[done]


def _misfit(true: np.ndarray, simulated: np.ndarray, signal: Signal) -> dict[str, Any]:
    """Measure the misfit between the traces, or for ongoing activity between their spectra."""
    difference, units = simulated - true, signal.units
    if signal.kind == "ongoing":
        segment = min(SEGMENT, signal.samples)
        floor = signal.resolution**2 / 1e6  # far below the power of rounding, but never 0
        ours, theirs = (welch(x, signal.dt_ms, segment)[1] + floor for x in (simulated, true))
        difference, units = 10 * np.log10(ours / theirs), "dB"
    rms = np.sqrt(np.mean(difference**2, axis=(1, 2), dtype=float))
    known = rms[~np.isnan(rms)]
    return {
        "rows": len(rms),
        "failed": len(rms) - len(known),
        "units": units,
        "median_rms": float(np.median(known)) if len(known) else None,
        "worst_rms": float(known.max()) if len(known) else None,
    }
