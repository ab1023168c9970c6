"""`load_run` and `predict`: read, match, answer and report."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from inspect import signature
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from factory.learn.diagnostics.flags import REASONS
from factory.learn.diagnostics.misfit import MisfitCheck
from factory.learn.prediction.answers import Answers
from factory.learn.prediction.comparison import compare_with_sweeps, overlays_of, refine_answers
from factory.learn.prediction.estimates import Prediction
from factory.learn.prediction.matching import Observation
from factory.learn.prediction.posterior import Posterior
from factory.learn.prediction.predictor import Predictor
from factory.learn.prediction.reading import Observed, ReadOptions, observe, read_options
from factory.learn.resimulation import Overlay, RunModels
from factory.learn.targets import is_of_a_pipette
from factory.models.interface import Parameter, Signal
from factory.support import arguments as check
from factory.support.arguments import AnyPath, boolean, mention
from factory.support.consent import NeedsConsent
from factory.support.errors import FactoryError, suggest
from factory.support.progress import log, progress
from factory.support.public_calls import public_class

_MOST_DRAWN = 6
_BLOCK_ROWS, _REFINED_BLOCK_ROWS = 256, 8  # the second keeps the progress bar moving
_MOST_SAMPLED_VALUES = 2**27  # 1 GB


@public_class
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

    def __init__(self, folder: AnyPath, network: AnyPath | None = None) -> None:
        network = check.optional(check.as_path, network, "network")
        self._predictor = Predictor(check.as_path(folder, "run"), network)
        self.folder: Path = self._predictor.folder
        self.priors: tuple[Parameter, ...] = self._predictor.targets.priors
        self.signal: Signal = self._predictor.targets.signal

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
        """Draw parameters that could have made a signal.

        A run of the network "posterior" or "probes" draws them together, so that the samples show
        which parameters stand in for each other. Any other run draws each parameter by itself, as
        its estimate plus an error like those on the validation rows. Its columns are then
        uncorrelated, and a drawn set need not reproduce the signal. For a flagged signal, they
        are drawn from the prior.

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
        samples, _, is_one_trace = self._draw(source, n, seed, read_options(dt=dt))
        return samples[0] if is_one_trace else samples

    def posterior(self, source: Any, n: int = 2000, *, seed: int = 0, **options: Any) -> Posterior:
        """The joint posterior of one signal, from a run of the network "posterior" or "probes".

        Args:
            source: As for `predict`, with one row.
            n: How many samples to draw.
            seed: The same one gives the same draws.
            **options: Those of `predict` that say how to read the source, such as `sweeps`.

        Returns:
            A `Posterior`, with `samples`, `combinations`, `plot` and `to_csv`.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0])[0]
            >>> len(factory.load_run("joint").posterior(voltage_mv).combinations())
            7
        """
        self._check_is_joint()
        n, reading = check.whole_number(n, "n", 2), read_options(**options)
        samples, answers, _ = self._draw(source, n, seed, reading, one_row=True)
        if not np.isfinite(samples).all():
            raise FactoryError("That row has no signal, as it failed or is not simulated yet.")
        return Posterior(self.priors, samples[0], answers.reasons[0])

    def log_prob(self, source: Any, values: Any, *, dt: float | None = None) -> np.ndarray:
        """The logarithm of the joint posterior's density, from a run of "posterior" or "probes".

        Args:
            source: As for `predict`.
            values: In physical units, (rows, parameters): a set for each row of the source, or any
                number of sets for its one row.
            dt: As for `predict`, in ms.

        Returns:
            (rows), of a density over the physical values of the parameters that vary. For a
            flagged signal it is the prior's.

        Examples:
            >>> data = factory.Dataset("data")
            >>> voltage_mv, true = data.signal("voltage", [0, 1]), data.parameters([0, 1])
            >>> factory.load_run("joint").log_prob(voltage_mv, true).shape
            (2,)
        """
        self._check_is_joint()
        predictor, found = self._predictor, []
        table, targets = np.atleast_2d(check.finite_array(values, "values")), predictor.targets
        with ExitStack() as stack:
            observed = observe(source, read_options(dt=dt), predictor, stack)
            if table.shape[1:] != (len(self.priors),) or observed.count not in (1, len(table)):
                raise FactoryError(
                    f"`values=` is {table.shape}, but must be ({observed.count}, "
                    f"{len(self.priors)}): a set of parameters for each row of the source."
                )
            with np.errstate(invalid="ignore", divide="ignore"):  # for values outside the prior
                labels = np.nan_to_num(targets.to_labels(table), nan=-2.0)[:, targets.varied]
            points = labels.reshape(observed.count, -1, labels.shape[1])
            misfit_check, answered = _misfit_check(predictor, observed, None), []
            for number, block in enumerate(_blocks(observed, _BLOCK_ROWS)):
                answered.append(_answer(predictor, block, misfit_check))
                own = points[number * _BLOCK_ROWS :][: len(block)]
                found.append(predictor.log_density(_signals(block), answered[-1], own).ravel())
        _warn_of_flags(Answers.joined(answered), predictor)
        return np.concatenate(found) + targets.log_stretch(table)

    def _check_is_joint(self) -> None:
        if not self._predictor.widening:
            raise FactoryError(
                f'{self.folder} has no joint posterior. Train with `network="posterior"`.'
            )

    def _draw(
        self, source: Any, n: int, seed: int, options: ReadOptions, one_row: bool = False
    ) -> tuple[np.ndarray, Answers, bool]:
        """(rows, n, parameters), the answers, and whether the source was a bare trace."""
        predictor, n, parts = self._predictor, check.whole_number(n, "n", 1), []
        random = np.random.default_rng(check.whole_number(seed, "seed"))
        with ExitStack() as stack:
            observed = observe(source, options, predictor, stack)
            if one_row and observed.count > 1:
                raise FactoryError(
                    f"A posterior is that of one signal, and there are {observed.count:,}. Give "
                    "one, or choose it with `sweeps=`."
                )
            if observed.count * n * len(self.priors) > _MOST_SAMPLED_VALUES:
                raise FactoryError(
                    f"{n:,} samples for each of {observed.count:,} rows are over the limit of "
                    f"{_MOST_SAMPLED_VALUES:,} values. Lower `n=`, or give fewer rows at a time."
                )
            misfit_check = _misfit_check(predictor, observed, None)
            for block in _blocks(observed, _BLOCK_ROWS):
                answers = _answer(predictor, block, misfit_check)
                parts.append((predictor.sample(_signals(block), answers, n, random), answers))
        labels, answered = zip(*parts, strict=True)
        _warn_of_flags(answers := Answers.joined(answered), predictor)
        return predictor.targets.to_physical(np.concatenate(labels)), answers, observed.is_one_trace


def load_run(folder: AnyPath, *, network: AnyPath | None = None) -> TrainedRun:
    """Load a finished run, so that any number of predictions pay for loading it only once.

    Args:
        folder: One that `train` made. The run's dataset is not needed.
        network: The file of the run's own network. Naming it once allows that code to run, which
            it otherwise does only if you have run those very files before.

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
    run = TrainedRun(check.as_path(folder, "folder"), network)
    run._predictor.load()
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
    resimulate: bool | None = None,
    network: AnyPath | None = None,
) -> Prediction:
    """Estimate parameters, with 90 % intervals, from arrays, recordings or a dataset.

    A signal that is unlike the training's is flagged, and gets each prior's whole range. A script
    that the run's recipe names runs only if you have run those very files before, or ask for a
    simulation with `refine`, `test_sweeps` or `resimulate`.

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
        resimulate: Whether to simulate every estimate, and flag those that do not reproduce their
            trace. By default it does, if the run can, but for a dataset of the run's own recipe.
        network: As for `load_run`.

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
    options = read_options(
        sweeps=sweeps, test_sweeps=test_sweeps, channel=channel, channels=channels, units=units,
        dt=dt, start=start, junction_potential=junction_potential, current=current, holding=holding,
    )  # fmt: skip
    resimulate = check.optional(boolean, resimulate, "resimulate")
    refine, draw = boolean(refine, "refine"), boolean(draw, "draw")
    predictor = (run if isinstance(run, TrainedRun) else TrainedRun(run, network))._predictor
    signal = predictor.targets.signal
    if not signal.repeats and (refine or options.test_sweeps):
        raise FactoryError(
            f"This run reads {signal.name}, which no simulation repeats in detail. So "
            "`refine=True` and `test_sweeps=` do not apply."
        )
    with ExitStack() as stack:
        cell = check.optional(check.text, cell, "cell")
        asked = bool(refine or options.test_sweeps or resimulate)
        models = RunModels(
            predictor.run.sources, predictor.targets, predictor.constants, stack, asked, cell
        )
        observed = observe(source, options, predictor, stack)
        misfit_check = _misfit_check(predictor, observed, resimulate, asked)
        return _predict(predictor, observed, models, refine, draw, misfit_check)


def _misfit_check(
    predictor: Predictor, observed: Observed, wanted: bool | None, asked: bool = False
) -> MisfitCheck | None:
    if wanted is None and observed.is_own_model:  # the check could only raise false alarms
        return None
    return predictor.misfit_check(wanted, asked)


def _answer(
    predictor: Predictor, block: list[Observation], misfit_check: MisfitCheck | None
) -> Answers:
    answers = predictor.answer(_signals(block), misfit_check)
    answers.flag("protocol", np.array([each.has_another_protocol for each in block]))
    return answers


def _predict(
    predictor: Predictor,
    observed: Observed,
    models: RunModels,
    refine: bool,
    draw: bool,
    misfit_check: MisfitCheck | None,
) -> Prediction:
    sources: list[str] = []
    parts: list[Answers] = []
    misfits: dict[int, tuple[float, float]] = {}
    overlays: list[Overlay] = []
    for block in _blocks(observed, _REFINED_BLOCK_ROWS if refine else _BLOCK_ROWS):
        answers = _answer(predictor, block, misfit_check)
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


def _blocks(observed: Observed, rows: int) -> Iterator[list[Observation]]:
    with progress("Rows", observed.count, observed.count > rows) as advance:
        while block := list(islice(observed.observations, rows)):
            yield block
            advance(len(block))


def _signals(block: list[Observation]) -> np.ndarray:
    return np.array([observation.signals for observation in block], np.float32)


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
