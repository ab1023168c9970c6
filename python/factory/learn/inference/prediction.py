"""Parameters, with intervals, for a recording or for every row of a dataset."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from factory.dataset.or_recordings import names_a_dataset
from factory.dataset.reader import Dataset
from factory.learn.inference.ensemble import Answers, Ensemble
from factory.learn.inference.matching import Observation, observations, resample, stretches
from factory.learn.inference.refinement import refine as fit_trace
from factory.learn.inference.resimulation import Simulator, open_model
from factory.learn.targets import clamp_of, same_constants, stimuli_in
from factory.models.interface import Signal
from factory.recordings import (
    Hints,
    Recording,
    Sweep,
    count_sweep_spikes,
)
from factory.recordings.channels import read_channels
from factory.recordings.reading import Source, as_paths, read_sources
from factory.support.errors import FactoryError, listing, suggest
from factory.support.progress import log, progress

_MOST_DRAWN = 6


@dataclass(frozen=True)
class Overlay:
    """One channel of a trace, and the model's answer to the same stimulus."""

    title: str
    observed: np.ndarray
    simulated: np.ndarray


@dataclass
class Prediction:
    """Arrays are (rows, parameters) in physical units. A row without a signal is NaN."""

    names: list[str]
    units: list[str]
    sources: list[str]  # what each row is: "row 7" or "sweep 2"
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    undetermined: np.ndarray
    unlike_training: np.ndarray  # (rows)
    signal: Signal
    misfits: dict[int, tuple[float, float]] = field(
        default_factory=dict
    )  # before and after refining
    tests: list[dict[str, Any]] = field(default_factory=list)  # on sweeps left out of the fit
    overlays: list[Overlay] = field(default_factory=list)


def predict(
    run: str | Path,
    source: Source,
    *,
    refine: bool = False,
    cell: str | None = None,
    sweeps: Sequence[int] = (),
    test_sweeps: Sequence[int] = (),
    channel: int | None = None,
    channels: Sequence[int] = (),
    units: str | None = None,
    dt: float | None = None,
    start: float = 0.0,
    junction_potential: float = 0.0,
    current: str | Path | None = None,
    holding: float | None = None,
    draw: bool = False,
) -> Prediction:
    """The options are those of `factory predict`. `draw` fills `overlays`, by simulating.

    `source` is a dataset's folder, or recordings as `read_recording` takes them.
    """
    paths, hints = as_paths(source), Hints(tuple(sweeps), channel, units, dt, junction_potential)
    if not paths:
        raise FactoryError("Give a recording, or a dataset's folder.")
    for path in paths:
        if not path.exists():
            raise FactoryError(f"{path} does not exist.")
        if len(paths) > 1 and names_a_dataset(path):
            raise FactoryError(f"{path} is a dataset. Give it alone.")
    ensemble = Ensemble(Path(run))
    signal = ensemble.targets.signal
    is_field = signal.stationary or bool(signal.onsets_ms)
    if is_field and (refine or test_sweeps or current):
        raise FactoryError(
            f"This run reads a network's {signal.name}, which no simulation repeats in detail. So "
            "--refine, --test-sweeps and --current do not apply."
        )
    if channels and not is_field:
        raise FactoryError("--channels is for a field potential. Use --channel and --sweeps.")
    with ExitStack() as stack:
        job = _Job(ensemble, stack, cell, refine, draw)
        if names_a_dataset(paths[0]):
            if hints != Hints() or test_sweeps or start or current or channels or holding:
                raise FactoryError(
                    f"{paths[0]} is a dataset, so the options for recordings do not apply."
                )
            return job.on_dataset(stack.enter_context(Dataset(paths[0])))
        hints = replace(hints, clamp=clamp_of(ensemble.constants, signal), holding_mv=holding)
        if is_field:
            if len(paths) > 1 or paths[0].is_dir():
                raise FactoryError("A field potential is read from one file. Name it.")
            recording = read_channels(paths[0], hints, tuple(channels))
        else:
            recording = _read(paths, hints, start, current, signal)
        for note in recording.notes:
            log.info(note)
        if is_field:
            return job.on_observations(stretches(recording, signal, start))
        prediction = job.on_recording(recording, chosen=bool(sweeps))
        if test_sweeps:
            job.test(
                prediction,
                _read(paths, replace(hints, sweeps=tuple(test_sweeps)), start, None, signal),
                start,
            )
        return prediction


def _read(
    paths: list[Path], hints: Hints, start_ms: float, current: str | Path | None, signal: Signal
) -> Recording:
    # Each sweep gets an answer of its own, unless the network takes several of one cell.
    recording = read_sources(paths, hints, current, one_cell=len(signal.channels) > 1)
    if not start_ms:
        return recording
    return replace(recording, sweeps=[replace(s, t0_ms=s.t0_ms - start_ms) for s in recording])


def _as_stimulus(sweep: Sweep, folder: Path, number: int) -> dict[str, Any]:
    """The recipe's keys for a sweep's stimulus, which may not be in any one file as it is."""
    is_clamped = sweep.clamp == "voltage"
    if not sweep.has_stimulus:
        what = "command" if is_clamped else "injected current"
        raise FactoryError(
            f"--test-sweeps: {sweep.place} holds no {what} to give the model. Name the files of "
            "the stimuli too."
        )
    path, heading = folder / f"sweep{number}.csv", "command (mV)" if is_clamped else "I (nA)"
    np.savetxt(path, sweep.stimulus, "%.9g", header=heading, comments="")
    return {"file": path, "dt": sweep.dt_ms, "name": path.stem, "clamp": sweep.clamp}


class _Job:
    def __init__(
        self, ensemble: Ensemble, stack: ExitStack, cell: str | None, refine: bool, draw: bool
    ) -> None:
        self._ensemble, self._cell, self._refine, self._draw = ensemble, cell, refine, draw
        self._targets, self._sources = ensemble.targets, ensemble.run.sources
        self._variants = [name for source in self._sources for name in source.variants]
        if cell and cell not in self._variants:
            raise FactoryError(f"--cell: the run has no '{cell}'. {suggest(cell, self._variants)}")
        self._model = cache(lambda index: stack.enter_context(open_model(self._sources[index])))
        self._names: list[str] = []
        self._misfits: dict[int, tuple[float, float]] = {}
        self._overlays: list[Overlay] = []

    def on_recording(self, recording: Recording, chosen: bool) -> Prediction:
        stimuli = stimuli_in(self._ensemble.constants)
        return self.on_observations(observations(recording, self._targets.signal, stimuli, chosen))

    def on_observations(self, found: list[Observation]) -> Prediction:
        return self._collect([self._answer([item], [None]) for item in found])

    def on_dataset(self, dataset: Dataset) -> Prediction:
        self._targets.check_signal(dataset)
        if not same_constants(self._ensemble.constants, dataset):
            log.warning(f"{dataset.folder} has another stimulus or kernel than the training set.")

        def parts() -> Iterator[Answers]:
            with progress("Rows", len(dataset)) as advance:
                for block in dataset.blocks(8 if self._refine else 256):
                    traces = dataset.signal(self._targets.signal.name, block)
                    found = [Observation(f"row {i}", t) for i, t in enumerate(traces, block.start)]
                    yield self._answer(found, dataset.variants(block))
                    advance(len(found))

        return self._collect(list(parts()))

    def test(self, prediction: Prediction, recording: Recording, start_ms: float) -> None:
        """Give the fitted model the stimuli of other sweeps, and compare it with the cell."""
        if len(prediction.sources) > 1 or start_ms:
            raise FactoryError(
                "--test-sweeps needs a single fit, without --start. Choose it with --sweeps."
            )
        index, variant = self._locate(None)
        source = self._sources[index]
        site = {"site": source.recipe["stimulus"][0]["site"]}
        with TemporaryDirectory() as folder:
            overrides = {
                "stimulus": [
                    _as_stimulus(s, Path(folder), n) | site for n, s in enumerate(recording)
                ],
                "record.sites": source.recipe["record"]["sites"][:1],
                "accept.spikes": [],
            }
            with open_model(source, overrides) as model:
                signal = model.design.signals[0]
                labels = self._targets.to_labels(prediction.estimate)
                simulated = Simulator(model, self._targets, variant).signals(labels)[0]
        for sweep, ours in zip(recording.sweeps, simulated, strict=True):
            theirs = resample(sweep, signal, str(sweep.path))
            prediction.overlays.append(
                Overlay(f"sweep {sweep.number}, left out of the fit", theirs, ours)
            )
            test = {"sweep": sweep.number, "rms": float(np.sqrt(np.mean((ours - theirs) ** 2)))}
            if sweep.clamp == "current":
                test["recorded_spikes"] = count_sweep_spikes(theirs, signal.dt_ms)
                test["simulated_spikes"] = count_sweep_spikes(ours, signal.dt_ms)
            prediction.tests.append(test)

    def _locate(self, variant: str | None) -> tuple[int, int]:
        """The dataset and the variant to simulate."""
        name = self._cell or (variant if variant in self._variants else None)
        if not name and len(set(self._variants)) > 1:
            raise FactoryError(f"Say which to simulate with --cell: {listing(self._variants, 20)}.")
        name = name or self._variants[0]
        index = next(i for i, source in enumerate(self._sources) if name in source.variants)
        return index, self._sources[index].variants.index(name)

    def _answer(self, found: list[Observation], variants: Sequence[str | None]) -> Answers:
        answers = self._ensemble.answer(np.array([item.signals for item in found]))
        for item, variant, labels in zip(found, variants, answers.estimate, strict=True):
            self._names.append(item.name)
            drawn = self._draw and len(self._names) <= _MOST_DRAWN
            if not (self._refine or drawn) or not np.isfinite(labels).all():
                continue
            index, number = self._locate(variant)
            simulator = Simulator(self._model(index), self._targets, number)
            if self._refine:
                fit = fit_trace(simulator, item.signals, labels.copy())
                labels[:] = fit.labels
                self._misfits[len(self._names) - 1] = fit.rms_before, fit.rms_after
            if drawn:
                channels = self._targets.signal.channels
                for channel, *pair in zip(
                    channels, item.signals, simulator.signals(labels[None])[0], strict=True
                ):
                    self._overlays.append(
                        Overlay(channel if len(channels) > 1 else item.name, *pair)
                    )
        # The intervals are the networks'. A refined estimate may leave one, which then stretches.
        low, high = (
            np.minimum(answers.low, answers.estimate),
            np.maximum(answers.high, answers.estimate),
        )
        return replace(answers, low=low, high=high)

    def _collect(self, parts: list[Answers]) -> Prediction:
        answers, targets = Answers.joined(parts), self._targets
        always = np.isin(targets.names, self._ensemble.calibration.undetermined)
        estimate, low, high = map(
            targets.to_physical, (answers.estimate, answers.low, answers.high)
        )
        return Prediction(
            targets.names, [prior.units for prior in targets.priors], self._names,
            estimate, low, high, answers.undetermined | always, answers.unlike_training,
            targets.signal, self._misfits, overlays=self._overlays,
        )  # fmt: skip
