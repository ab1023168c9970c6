"""`load_run` and `predict`: read, match, answer and report."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from inspect import signature
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from factory.learn.inference.answers import Answers
from factory.learn.inference.comparison import compare_with_sweeps, overlays_of, refine_answers
from factory.learn.inference.ensemble import Ensemble
from factory.learn.inference.matching import Observation
from factory.learn.inference.prediction import Overlay, Prediction
from factory.learn.inference.reading import Observed, ReadOptions, observe
from factory.learn.inference.resimulation import RunModels
from factory.learn.settings import boolean
from factory.models.interface import Parameter, Signal
from factory.support import arguments as check
from factory.support.arguments import AnyPath, mention
from factory.support.errors import FactoryError, suggest
from factory.support.progress import log, progress

_MOST_DRAWN = 6
_BLOCK_ROWS, _REFINED_BLOCK_ROWS = 256, 8  # the second keeps the progress bar moving
_MOST_SAMPLED_VALUES = 2**27  # 1 GB


class TrainedRun:
    """A finished run that stays loaded. `load_run` makes one.

    Attributes:
        folder: Where it is kept.
        priors: The name, units and range of each parameter that it estimates.
        signal: The signal that it reads, with its units, channels and sampling.

    Examples:
        >>> run = factory.load_run("run")
        >>> run.signal.units, run.signal.samples, len(run.priors)
        ('mV', 900, 7)
    """

    def __init__(self, folder: AnyPath) -> None:
        self._ensemble = Ensemble(check.as_path(folder, "run"))
        self.folder: Path = self._ensemble.folder
        self.priors: tuple[Parameter, ...] = self._ensemble.targets.priors
        self.signal: Signal = self._ensemble.targets.signal

    def __repr__(self) -> str:
        return f"<TrainedRun {self.folder}: {len(self.priors)} parameters from {self.signal.name}>"

    def __fspath__(self) -> str:
        return str(self.folder)  # so that it serves wherever a run's folder does

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return TrainedRun, (self.folder.absolute(),)  # another process loads it afresh

    def predict(self, source: Any, **options: Any) -> Prediction:
        """Estimates and 90 % intervals, as `factory.predict` gives them, with its options.

        Args:
            source: An array of (channels, samples) or (rows, channels, samples) in the signal's
                units, or anything else that `factory.predict` takes.
            **options: Those of `factory.predict`.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0, 1, 2])
            >>> factory.load_run("run").predict(voltage_mv).estimate.shape
            (3, 7)
        """
        known = list(signature(predict).parameters)[2:]
        for name in options:
            if name not in known:
                raise FactoryError(f"There is no option {mention(name)}. {suggest(name, known)}")
        return predict(self, source, **options)

    def sample(
        self, source: Any, n: int = 1000, *, seed: int = 0, dt: float | None = None
    ) -> np.ndarray:
        """Draw each parameter from its calibrated distribution, given a signal.

        These are not samples of a joint posterior. Each parameter is drawn by itself, as its
        estimate plus an error like those on the validation rows, within its prior. So a column
        shows how uncertain that parameter is, but the columns are uncorrelated even where two
        parameters can stand in for each other, and a drawn set need not reproduce the signal.

        Args:
            source: As for `predict`.
            n: How many to draw for each row.
            seed: The same one gives the same draws.
            dt: As for `predict`, in ms.

        Returns:
            In physical units: (n, parameters) for one trace, which is an array of (samples) or
            (channels, samples). For any other source, (rows, n, parameters).

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0, 1, 2])
            >>> run = factory.load_run("run")
            >>> run.sample(voltage_mv[0], 500).shape, run.sample(voltage_mv, 500).shape
            ((500, 7), (3, 500, 7))
        """
        ensemble, n = self._ensemble, check.whole_number(n, "n", 1)
        random = np.random.default_rng(check.whole_number(seed, "seed"))
        options = ReadOptions(dt=check.optional(check.positive_number, dt, "dt"))
        with ExitStack() as stack:
            observed = observe(source, options, ensemble, stack)
            if observed.count * n * len(self.priors) > _MOST_SAMPLED_VALUES:
                raise FactoryError(
                    f"{n:,} samples for each of {observed.count:,} rows are over the limit of "
                    f"{_MOST_SAMPLED_VALUES:,} values. Lower `n=`, or give fewer rows at a time."
                )
            answers = Answers.joined(_answer(ensemble, b) for b in _blocks(observed, _BLOCK_ROWS))
        _warn_of_novelty(answers)
        labels = answers.sample(ensemble.calibration.error_quantiles, n, random)
        samples = ensemble.targets.to_physical(labels)
        return samples[0] if observed.is_one_trace else samples


def load_run(folder: AnyPath) -> TrainedRun:
    """Load a finished run, so that any number of predictions pay for loading it only once.

    Args:
        folder: One that `train` made. The run's dataset is not needed.

    Returns:
        A `TrainedRun`, with `predict` and `sample`.

    Raises:
        FactoryError: If the folder holds no run, or a damaged or unfinished one.

    Examples:
        >>> run = factory.load_run("run")
        >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
        >>> run.predict(voltage_mv).estimate.shape, run.sample(voltage_mv, 100).shape
        ((1, 7), (100, 7))
    """
    run = TrainedRun(check.as_path(folder, "folder"))
    _ = run._ensemble.networks  # now, so that the folder may move or be trained further
    return run


def predict(
    run: AnyPath | TrainedRun,
    source: Any,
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
    current: AnyPath | None = None,
    holding: float | None = None,
    draw: bool = False,
) -> Prediction:
    """Estimate parameters, with 90 % intervals, from arrays, recordings or a dataset.

    Args:
        run: A run's folder, or what `load_run` returned.
        source: An array in the signal's units, of (channels, samples) or (rows, channels,
            samples); with one channel, that axis may be left out. Without `dt`, it has the
            samples that the dataset stores. Or what a `Simulator` or `simulate` returned; a
            `Dataset` or its folder; a file of a recording, a list or a folder of them, or what
            `read_recording` returned; or the CSV file that `factory simulate` wrote.
        refine: Polish each estimate by fitting the trace with the run's model.
        cell: Which of the run's cells to simulate, if it has several.
        sweeps: The numbers of the sweeps to use. By default those with the run's stimulus.
        test_sweeps: Other sweeps, whose stimuli the fitted model is then tested on.
        channel: That of a recording which holds the cell's response, from 0.
        channels: Those of a field potential, in the run's order.
        units: "mV", "V" or "uV", if a file lacks them or is wrong.
        dt: The sampling interval in ms: of a file that lacks it, or of an array that holds whole
            traces from time 0, which are then cut and resampled.
        start: When the stimulus begins in a sweep, or where to begin in a field potential, in ms.
        junction_potential: In mV, subtracted from a recorded voltage.
        current: A file with the injected current or the voltage command, if that is kept apart.
        holding: In mV, added to a voltage command that is stored as a step from 0.
        draw: Simulate the first six estimates, for the result's `plot` to show.

    Returns:
        A `Prediction`, whose `estimate`, `low` and `high` are (rows, parameters) in physical
        units. It has `to_csv`, `to_frame` and `plot`.

    Raises:
        FactoryError: If the source does not suit the run, as with another stimulus or length.

    Examples:
        >>> voltage_mv = factory.Dataset("data").signal("voltage", [0, 1])
        >>> prediction = factory.predict("run", voltage_mv)
        >>> prediction.names[0], prediction.units[0], prediction.estimate.shape
        ('gna_soma', 'pS/um2', (2, 7))
    """
    options = ReadOptions(
        sweeps=_numbers(sweeps, "sweeps"),
        test_sweeps=_numbers(test_sweeps, "test_sweeps"),
        channel=check.optional(check.whole_number, channel, "channel"),
        channels=_numbers(channels, "channels"),
        units=check.optional(check.text, units, "units"),
        dt=check.optional(check.positive_number, dt, "dt"),
        start=check.number(start, "start"),
        junction_potential=check.number(junction_potential, "junction_potential"),
        current=check.optional(check.as_path, current, "current"),
        holding=check.optional(check.number, holding, "holding"),
    )
    refine, draw = boolean(refine, "refine"), boolean(draw, "draw")
    ensemble = (run if isinstance(run, TrainedRun) else TrainedRun(run))._ensemble
    signal = ensemble.targets.signal
    if not signal.repeats and (refine or options.test_sweeps):
        raise FactoryError(
            f"This run reads {signal.name}, which no simulation repeats in detail. So "
            "`refine=True` and `test_sweeps=` do not apply."
        )
    with ExitStack() as stack:
        cell = check.optional(check.text, cell, "cell")
        models = RunModels(ensemble.run.sources, ensemble.targets, stack, cell)
        observed = observe(source, options, ensemble, stack)
        return _predict(ensemble, observed, models, refine, draw)


def _numbers(values: Any, name: str) -> tuple[int, ...]:
    return () if values is None else tuple(check.each(check.whole_number, values, name))


def _predict(
    ensemble: Ensemble, observed: Observed, models: RunModels, refine: bool, draw: bool
) -> Prediction:
    sources: list[str] = []
    parts: list[Answers] = []
    misfits: dict[int, tuple[float, float]] = {}
    overlays: list[Overlay] = []
    for block in _blocks(observed, _REFINED_BLOCK_ROWS if refine else _BLOCK_ROWS):
        answers = _answer(ensemble, block)
        if refine:
            answers, found = refine_answers(models, block, answers)
            misfits |= {len(sources) + row: misfit for row, misfit in found.items()}
        if draw and not parts:
            overlays = overlays_of(models, block[:_MOST_DRAWN], answers.estimate[:_MOST_DRAWN])
        sources += [observation.name for observation in block]
        parts.append(answers)
    answers = Answers.joined(parts)
    tests, compared = compare_with_sweeps(models, answers.estimate[0], observed.test_sweeps)

    _warn_of_novelty(answers)
    targets = ensemble.targets
    never_determined = np.isin(targets.names, ensemble.calibration.undetermined)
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
    )


def _blocks(observed: Observed, rows: int) -> Iterator[list[Observation]]:
    with progress("Rows", observed.count, observed.count > rows) as advance:
        while block := list(islice(observed.observations, rows)):
            yield block
            advance(len(block))


def _answer(ensemble: Ensemble, block: list[Observation]) -> Answers:
    return ensemble.answer(np.array([observation.signals for observation in block]))


def _warn_of_novelty(answers: Answers) -> None:
    if flagged := int(answers.unlike_training.sum()):
        log.warning(
            f"{flagged:,} of {len(answers.estimate):,} traces are unlike the training data, and "
            "their intervals do not hold."
        )
