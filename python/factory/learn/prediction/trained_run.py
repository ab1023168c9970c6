"""`load_run`, `predict` and `TrainedRun`: the public calls that use a finished run."""

from collections.abc import Sequence
from contextlib import ExitStack
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from factory.learn.prediction.answering import draw_samples, estimate_rows, log_densities
from factory.learn.prediction.predictor import Predictor
from factory.learn.prediction.reading import observe, read_options
from factory.learn.prediction.results import Posterior, Prediction
from factory.learn.resimulation import RunModels
from factory.learn.settings import check_option_names
from factory.models.interface import Parameter, Signal
from factory.support import arguments as check
from factory.support.arguments import AnyPath, boolean
from factory.support.errors import FactoryError
from factory.support.public_calls import public_class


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
        """Return estimates and 90 % intervals, as `factory.predict` does.

        Args:
            source: An array of (channels, samples) or (rows, channels, samples) in the signal's
                units, or anything else that `factory.predict` takes.
            **options: Those of `factory.predict`.

        Examples:
            >>> voltage_mv = factory.Dataset("data").signal("voltage", [0, 1, 2])
            >>> factory.load_run("run").predict(voltage_mv).estimate.shape
            (3, 7)
        """
        check_option_names(options, list(signature(predict).parameters)[2:])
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
        n, seed = check.whole_number(n, "n", 1), check.whole_number(seed, "seed")
        with observe(source, read_options(dt=dt), self._predictor) as observed:
            samples, _ = draw_samples(self._predictor, observed, n, seed)
        return samples[0] if observed.is_one_trace else samples

    def posterior(self, source: Any, n: int = 2000, *, seed: int = 0, **options: Any) -> Posterior:
        """Return the joint posterior of one signal, from a run of "posterior" or "probes".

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
        n, seed = check.whole_number(n, "n", 2), check.whole_number(seed, "seed")
        with observe(source, read_options(**options), self._predictor) as observed:
            if observed.count > 1:
                raise FactoryError(
                    f"A posterior is that of one signal, and there are {observed.count:,}. Give "
                    "one, or choose it with `sweeps=`."
                )
            samples, answers = draw_samples(self._predictor, observed, n, seed)
        if not np.isfinite(samples).all():
            raise FactoryError("That row has no signal, as it failed or is not simulated yet.")
        return Posterior(self.priors, samples[0], answers.reasons[0])

    def log_prob(self, source: Any, values: Any, *, dt: float | None = None) -> np.ndarray:
        """Return the joint posterior's log density, from a run of "posterior" or "probes".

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
        table = np.atleast_2d(check.finite_array(values, "values"))
        with observe(source, read_options(dt=dt), self._predictor) as observed:
            return log_densities(self._predictor, observed, table)

    def _check_is_joint(self) -> None:
        if not self._predictor.widening:
            raise FactoryError(
                f'{self.folder} has no joint posterior. Train with `network="posterior"`.'
            )


def load_run(folder: AnyPath, *, network: AnyPath | None = None) -> TrainedRun:
    """Load a finished run, so that any number of predictions pay for loading it only once.

    Args:
        folder: A folder that `train` made. The run's dataset is not needed.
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
        channel: The recording's channel that holds the cell's response, from 0.
        channels: The channels of a field potential, in the run's order.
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
        observed = stack.enter_context(observe(source, options, predictor))
        return estimate_rows(predictor, observed, models, refine, draw, resimulate)
