"""A run's errors on test rows, which neither training nor calibration has seen."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from factory.dataset.reader import Dataset, is_dataset
from factory.learn.encoders.spectral import SEGMENT
from factory.learn.examples import Examples
from factory.learn.inference.ensemble import Answers, Ensemble
from factory.learn.inference.features import feature_errors, spike_features
from factory.learn.inference.prediction import Overlay
from factory.learn.inference.resimulation import Simulator, open_model
from factory.learn.noise import RecordingNoise
from factory.learn.run import Source, describe_source
from factory.learn.targets import CLASSES, Targets, same_constants
from factory.models.interface import Spikes
from factory.signals import welch
from factory.support.errors import FactoryError
from factory.support.progress import log, progress

_MOST_TEST_ROWS = 200_000
_RESIMULATED_ROWS, _RESIMULATION_SECONDS = 256, 30
_RESIMULATED_RUNS = 8  # of a network, which is costly and never repeats in detail


@dataclass(frozen=True)
class Outcome:
    """The networks' answers on a set of test rows."""

    labels: np.ndarray
    answers: Answers
    variants: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return self.answers.estimate - self.labels

    def metrics(self, targets: Targets) -> dict[str, Any]:
        answers, errors = self.answers, self.errors
        covered = (answers.low <= self.labels) & (self.labels <= answers.high)
        columns = {
            "rms": np.sqrt(np.mean(errors**2, axis=0)),
            "bias": errors.mean(axis=0),
            "median_error": np.median(np.abs(errors), axis=0),
            "within_5_percent": np.mean(np.abs(errors) < 0.1, axis=0),  # of the range, which is 2
            "guess_rms": self.labels.std(axis=0),
            "coverage": covered.mean(axis=0),
            "interval_width": np.mean(answers.high - answers.low, axis=0),
        }
        varied = [prior.low < prior.high for prior in targets.priors]
        return {
            "test_rows": len(errors),
            "rms": float(np.sqrt(np.mean(errors**2))),
            "coverage": float(covered[:, varied if any(varied) else slice(None)].mean()),
            "unlike_training": float(answers.unlike_training.mean()),
            "parameters": {
                name: {key: float(values[column]) for key, values in columns.items()}
                for column, name in enumerate(targets.names)
            },
            "rms_by_variant": {
                name: float(np.sqrt(np.mean(errors[self.variants == name] ** 2)))
                for name in np.unique(self.variants).tolist()
            },
        }


@dataclass
class Evaluation:
    targets: Targets
    outcome: Outcome
    metrics: dict[str, Any]
    histories: list[list[dict[str, float]]]
    dataset: Path  # the first that it was trained on
    overlays: list[Overlay] = field(default_factory=list)
    rasters: dict[str, Spikes] = field(default_factory=dict)


def evaluate_run(folder: Path, others: Sequence[str | Path] = ()) -> Evaluation:
    """`others` are further datasets to test on, or the run's own in a new place."""
    ensemble = Ensemble(folder)
    run, targets = ensemble.run, ensemble.targets
    with ExitStack() as stack:
        given = [stack.enter_context(Dataset(path)) for path in others]
        own = [_find(source, folder, given, stack) for source in run.sources]
        test = Examples(own, targets, "test", lambda name: name not in run.settings.hold_out)
        outcome = _answer(ensemble, test)
        metrics = outcome.metrics(targets) | {
            "training_rows": run.training_rows,
            "settings": run.settings.model_dump(),
            "priors": [asdict(prior) for prior in targets.priors],
            "undetermined": ensemble.calibration.undetermined,
            "residual_correlations": _correlations(outcome.errors).tolist(),
            "error_maps": _error_maps(outcome, targets),
        }
        unseen = {
            name: Examples(own, targets, "test", name.__eq__) for name in run.settings.hold_out
        }
        for dataset in (dataset for dataset in given if dataset not in own):
            targets.check_signal(dataset)
            if not same_constants(ensemble.constants, dataset):
                log.warning(
                    f"{dataset.folder} has another stimulus or kernel than the training set."
                )
            # With a seed of its own, it shares no row with the training set.
            seeds = {source.header.seed for source in own}
            split = "test" if dataset.header.seed in seeds else None
            unseen[str(dataset.folder)] = Examples([dataset], targets, split)
        metrics["left_out"] = {
            name: _answer(ensemble, rows).metrics(targets) for name, rows in unseen.items()
        }
        if run.settings.network == "classifier":
            metrics["classes"] = _confusions(ensemble, test)
        evaluation = Evaluation(targets, outcome, metrics, run.histories, own[0].folder)
        try:
            _resimulate(
                evaluation, test, [describe_source(dataset, folder) for dataset in own], stack
            )
        except FactoryError as error:
            log.warning(f"No traces were re-simulated. {error}")
            metrics["resimulation"] = {"rows": 0, "reason": str(error)}
    return evaluation


def _find(source: Source, folder: Path, given: list[Dataset], stack: ExitStack) -> Dataset:
    places = [
        path for path in (folder / source.path, Path(source.absolute_path)) if is_dataset(path)
    ]
    for dataset in [*given, *(stack.enter_context(Dataset(path)) for path in places)]:
        if dataset.header.identity == source.identity:
            return dataset
    raise FactoryError(
        f"The run's dataset is no longer in {source.absolute_path}. Give its place with --data."
    )


def _answer(ensemble: Ensemble, examples: Examples) -> Outcome:
    if not examples.count:
        raise FactoryError(
            f"{examples.datasets[0].folder} has no accepted test rows. Generate more."
        )
    settings, labels, answers, variants = ensemble.run.settings, [], [], []
    noise = RecordingNoise(ensemble.targets.signal, settings.noise, settings.offset)
    names = [dataset.header.design.variants for dataset in examples.datasets]
    with progress("Test rows", min(examples.count, _MOST_TEST_ROWS)) as advance:
        for batch in noise.over(examples.sample(_MOST_TEST_ROWS), 0):
            labels.append(batch.labels)
            answers.append(ensemble.answer(batch.signals))
            variants += [names[s][v] for s, v in zip(batch.sources, batch.variants, strict=True)]
            advance(len(batch.rows))
    return Outcome(np.concatenate(labels), Answers.joined(answers), np.array(variants))


def _confusions(ensemble: Ensemble, examples: Examples) -> dict[str, dict[str, Any]]:
    """Counts of windows, by their true class and then the chosen one."""
    names = ensemble.targets.names
    counts = np.zeros((len(names), CLASSES, CLASSES), int)
    for batch in examples.sample(_MOST_TEST_ROWS):
        true = np.rint((batch.labels + 1) / 2 * (CLASSES - 1)).astype(int)[:, None]
        np.add.at(
            counts, (np.arange(len(names)), true, ensemble.networks.classes(batch.signals)), 1
        )
    return {
        name: {"accuracy": float(np.trace(table) / table.sum()), "confusion": table.tolist()}
        for name, table in zip(names, counts, strict=True)
    }


def _correlations(errors: np.ndarray) -> np.ndarray:
    centred = errors - errors.mean(axis=0)
    scaled = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)
    return scaled.T @ scaled


def _error_maps(outcome: Outcome, targets: Targets) -> dict[str, dict[str, Any]]:
    """Each parameter's RMS error over its own range and that of the one that most affects it."""
    bins = int(np.clip(np.sqrt(len(outcome.labels) / 20), 2, 10))
    cells = np.clip((outcome.labels + 1) / 2 * bins, 0, bins - 1).astype(int).T

    def means(cell: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.bincount(cell, values, size) / np.bincount(cell, minlength=size)

    maps = {}
    for column, (name, errors) in enumerate(zip(targets.names, outcome.errors.T, strict=True)):
        effects = [np.nanstd(means(cell, np.abs(errors), bins)) for cell in cells]
        effects[column] = -1
        other = int(np.argmax(effects))
        rms = np.sqrt(means(cells[other] * bins + cells[column], errors**2, bins**2))
        grid = [[None if np.isnan(x) else x for x in line] for line in rms.reshape(-1, bins)]
        maps[name] = {"x": name, "y": targets.names[other], "rms": grid}
    return maps


def _resimulate(
    evaluation: Evaluation, test: Examples, sources: list[Source], stack: ExitStack
) -> None:
    """Simulate the estimates of some test rows, and compare the traces with the true ones."""
    targets, signal = evaluation.targets, evaluation.targets.signal
    estimates = evaluation.outcome.answers.estimate
    models = cache(lambda index: stack.enter_context(open_model(sources[index])))
    most = _RESIMULATED_RUNS if signal.stationary or signal.onsets_ms else _RESIMULATED_ROWS
    chosen = np.sort(np.random.default_rng(0).permutation(len(estimates))[:most])
    batch = test.read(chosen * test.count // len(estimates))
    simulated, done = np.zeros_like(batch.signals), list[int]()
    deadline = time.monotonic() + _RESIMULATION_SECONDS
    for source, variant in dict.fromkeys(
        zip(batch.sources.tolist(), batch.variants.tolist(), strict=True)
    ):
        places = np.flatnonzero((batch.sources == source) & (batch.variants == variant))
        for part in np.array_split(places, -(-len(places) // 16)):
            if not done or time.monotonic() < deadline:
                simulator = Simulator(models(source), targets, variant)
                simulated[part] = simulator.signals(estimates[chosen[part]])
                done += part.tolist()
    true, simulated, rows = batch.signals[done], simulated[done], batch.rows[done]
    difference, units = simulated - true, signal.units
    if signal.stationary:
        ours, theirs = (
            welch(x, signal.dt_ms, min(SEGMENT, signal.samples))[1] + signal.scale**2 / 1e6
            for x in (simulated, true)
        )
        difference, units = 10 * np.log10(ours / theirs), "dB"
    rms = np.sqrt(np.mean(difference**2, axis=(1, 2), dtype=float))
    summary = {"rows": len(done), "failed": int(np.isnan(rms).sum()), "units": units}
    summary["median_rms"] = None if np.isnan(rms).all() else float(np.nanmedian(rms))
    evaluation.metrics["resimulation"] = summary
    if accept := sources[0].recipe.get("accept") if signal.name == "voltage" else None:
        pair = (
            spike_features(traces[:, 0], signal, accept["threshold"])
            for traces in (true, simulated)
        )
        evaluation.metrics["features"] = feature_errors(*pair)
    order = np.argsort(np.sqrt(np.mean(evaluation.outcome.errors[chosen[done]] ** 2, axis=1)))
    for word, share in (("small", 0.1), ("median", 0.5), ("large", 0.9), ("the largest", 1)):
        place = order[round(share * (len(order) - 1))]
        title = f"row {rows[place]}: {word} parameter error"
        evaluation.overlays.append(Overlay(title, true[place, 0], simulated[place, 0]))
        row = done[place]
        simulator = Simulator(models(int(batch.sources[row])), targets, int(batch.variants[row]))
        if raster := simulator.model.raster(simulator.rows(batch.labels[[row]])):
            evaluation.rasters[title] = raster
