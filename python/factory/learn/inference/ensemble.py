"""A finished run, ready to answer: estimates, calibrated intervals, and flags."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from factory.learn import load_tensorflow
from factory.learn.inference import flags
from factory.learn.inference.answers import Answers
from factory.learn.inference.misfit import MisfitCheck
from factory.learn.inference.mixture import Widening
from factory.learn.inference.novelty import Novelty
from factory.learn.inference.pace import Pace
from factory.learn.run import CONSTANTS_FILE, read_arrays, read_finished_run
from factory.models import spike_bounds
from factory.models.interface import Constant
from factory.support.errors import FactoryError
from factory.support.progress import log

if TYPE_CHECKING:
    from factory.learn.inference.networks import Networks

_MOST_UNASKED_SECONDS = 120  # of simulating estimates


class Ensemble:
    """TensorFlow is loaded with the first answer, so that faults in the input show before it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.run = folder, read_finished_run(folder)
        assert self.run.calibration
        self.targets, self.calibration = self.run.targets, self.run.calibration
        arrays = read_arrays(folder / CONSTANTS_FILE, list(self.run.constants))
        self.constants = {name: Constant(arrays[name], self.run.constants[name]) for name in arrays}
        self._novelty = Novelty.read(self.targets.signal, folder)
        self._pace = None if self.calibration.limits.pace is None else Pace.read(folder)
        self._bounds = spike_bounds(self.run.sources[0].recipe, self.targets.signal)

    @cached_property
    def networks(self) -> "Networks":
        load_tensorflow()
        from factory.learn.inference.networks import Networks

        return Networks(self.run, self.folder)

    @cached_property
    def widening(self) -> Widening | None:
        """That of a joint posterior."""
        return Widening.read(self.folder) if self.networks.architecture.is_joint else None

    def will_simulate(self, rows: int, wanted: bool | None) -> bool:
        """Whether so many estimates are to be checked by simulating them."""
        limits = self.calibration.limits
        if wanted is False or (wanted is None and limits.misfit is None):
            return False
        if limits.misfit is None:
            raise FactoryError(
                "This run has no limit on the misfit: it is older, has several cells, or its model "
                "is slow or a Python file. Leave out `resimulate=`; `refine=True` gives a misfit."
            )
        if wanted is None and (seconds := rows * limits.misfit_seconds) > _MOST_UNASKED_SECONDS:
            log.warning(
                f"The estimates are not checked by simulating them, which would take about "
                f"{seconds / 60:.0f} minutes. `resimulate=True` does that."
            )
            return False
        try:
            return bool(self._misfit_check)
        except FactoryError as error:
            if wanted:
                raise
            log.warning(f"The estimates are not checked by simulating them. {error}")
            return False

    @cached_property
    def _misfit_check(self) -> MisfitCheck:
        return MisfitCheck(self.run)

    def answer(self, signals: np.ndarray, simulate: bool = False) -> Answers:
        """For (rows, channels, samples) in physical units. A row of NaN gets NaN."""
        signals = signals.astype(np.float32, copy=False)
        unbounded, spread = self.networks.unbounded(signals)
        estimate = np.clip(unbounded, -1, 1)
        has_signal = np.isfinite(signals).all(axis=(1, 2))
        estimate[~has_signal] = np.nan
        reach = spread * self.calibration.widths
        low, high = np.clip([estimate - reach, estimate + reach], -1, 1)
        found = self._flags(signals)
        if (outside := self.calibration.limits.outside) is not None:
            found["outside"] = np.abs(unbounded).max(axis=1) > outside
        if simulate:
            found["misfit"] = self._misfit_check(signals, estimate) > self.calibration.limits.misfit
        raised = [has_signal & found.get(reason, False) for reason in flags.REASONS]
        return Answers(estimate, spread, low, high, np.stack(raised, axis=1))

    def sample(
        self, signals: np.ndarray, answers: Answers, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Labels, as (rows, count, parameters): together if the run has a joint posterior."""
        if not self.widening:
            return answers.sample(self.calibration.error_quantiles, count, random)
        labels = np.repeat(answers.estimate[:, None], count, axis=1)
        if (known := np.isfinite(answers.estimate).all(axis=1)).any():
            drawn = self.widening.sample(self.networks.mixture(signals[known]), count, random)
            labels[np.ix_(known, np.arange(count), self.targets.varied)] = drawn
        return labels

    def _flags(self, signals: np.ndarray) -> dict[str, np.ndarray]:
        limits = self.calibration.limits
        found: dict[str, Any] = {}
        found["unlike"] = self._novelty.score(signals) > self.calibration.novelty_limit
        if limits.always_spikes:
            # Between its spikes a cell looks like a silent one, so the score can miss this.
            found["unlike"] |= flags.is_silent(signals)
        if limits.spike_margin_mv is not None:
            found["rejected"] = flags.breaks_a_rule(self._bounds, signals, limits.spike_margin_mv)
        if limits.roughness is not None:
            found["noisy"] = (flags.roughness(signals) > limits.roughness).any(axis=(1, 2))
        if self._pace:
            found["pace"] = self._pace.score(signals) > limits.pace
        return found
