"""A finished run, ready to answer: estimates, calibrated intervals, and flags."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from factory.learn.architectures import architecture_named
from factory.learn.diagnostics import flags
from factory.learn.diagnostics.misfit import MisfitCheck
from factory.learn.diagnostics.novelty import Novelty
from factory.learn.diagnostics.pace import Pace
from factory.learn.mixture import Widening
from factory.learn.network_files import files_of_run
from factory.learn.prediction.answers import Answers
from factory.learn.run import CONSTANTS_FILE, RECORDINGS_FOLDER, read_arrays, read_finished_run
from factory.models import spike_bounds
from factory.models.interface import Constant
from factory.support.consent import NeedsConsent
from factory.support.errors import FactoryError
from factory.support.progress import log

if TYPE_CHECKING:
    from factory.learn.prediction.networks import Networks

# Of the most noise that the networks for recordings know. If clean traces are rougher than this,
# as coarsely sampled ones are, a quiet recording cannot be told by its noise.
_HIDING_ROUGHNESS = 0.2


class Predictor:
    """The networks in a run's folder.

    If the run also has networks for recordings, those answer each trace that has noise. TensorFlow
    is loaded with the first answer, so that faults in the input show before it.
    """

    def __init__(self, folder: Path, network: Path | None = None) -> None:
        self.folder, self.run = folder, read_finished_run(folder)
        assert self.run.calibration
        self._files = files_of_run(self.run, folder, network)
        self.targets, self.calibration = self.run.targets, self.run.calibration
        arrays = read_arrays(folder / CONSTANTS_FILE, list(self.run.constants))
        self.constants = {name: Constant(arrays[name], self.run.constants[name]) for name in arrays}
        self._novelty = Novelty.read(self.targets.signal, folder)
        self._pace = None if self.calibration.limits.pace is None else Pace.read(folder)
        self._bounds = spike_bounds(self.run.sources[0].recipe, self.targets.signal)
        self._misfit_check: MisfitCheck | None = None
        has_more = self.run.also_for_recordings
        self.for_recordings = Predictor(folder / RECORDINGS_FOLDER, network) if has_more else None

    @cached_property
    def networks(self) -> "Networks":
        architecture = architecture_named(
            self.run.settings.network, self._files
        )  # loads TensorFlow
        from factory.learn.prediction.networks import Networks

        return Networks(self.run, self.folder, architecture)

    @cached_property
    def widening(self) -> Widening | None:
        return Widening.read(self.folder) if self.networks.is_joint else None

    def load(self) -> None:
        """Read all that an answer needs now, so that the folder may move or be trained further."""
        for own in filter(None, (self, self.for_recordings)):
            _ = own.networks, own.widening

    def misfit_check(self, wanted: bool | None, asked: bool = False) -> MisfitCheck | None:
        """Return what checks estimates by simulating them, if that is `wanted` or else possible.

        `asked` says that the user has asked for some simulation, and so for the model's code.
        """
        has_limit = self.calibration.limits.misfit is not None
        if wanted is False or (wanted is None and not has_limit):
            return None
        if not has_limit:
            raise FactoryError(
                "This run has no limit on the misfit: it is older, has several cells, or its model "
                "is slow, a Python file, or was not run in training. Leave out `resimulate=`; "
                "`refine=True` gives a misfit."
            )
        try:
            self._misfit_check = self._misfit_check or MisfitCheck(self.run, self.constants, asked)
        except FactoryError as error:
            if wanted:
                raise
            lacks_consent = isinstance(error, NeedsConsent)
            remedy = " If you trust them, give `resimulate=True`." if lacks_consent else ""
            log.warning(f"The estimates are not checked by simulating them. {error}{remedy}")
        return self._misfit_check

    def answer(self, signals: np.ndarray, check: MisfitCheck | None = None) -> Answers:
        """Answer (rows, channels, samples) in physical units. A row of NaN gets NaN."""
        signals = signals.astype(np.float32, copy=False)
        if not (other := self.for_recordings):
            return self.own_answer(signals, check)
        answers = Answers.missing(len(signals), len(self.targets.priors))
        roughness = flags.roughness(signals)
        is_recording = self._is_noisy(signals, roughness)
        if (clean := ~is_recording).any():
            answers[clean] = self.own_answer(signals[clean], check, roughness[clean])
        if self._hides_noise(other):
            is_recording |= answers.has("unlike") | answers.has("misfit")
        if (rows := is_recording).any():
            answers[rows] = other.own_answer(signals[rows], check, roughness[rows])
        return answers

    def own_answer(
        self,
        signals: np.ndarray,
        check: MisfitCheck | None = None,
        roughness: np.ndarray | None = None,
    ) -> Answers:
        """Answer with the networks of this very folder. `roughness` spares measuring it again."""
        estimate, spread, is_outside = self.networks(signals)
        estimate[~np.isfinite(signals).all(axis=(1, 2))] = np.nan
        novelty, most_novelty = self._novelty.score(signals), self.calibration.novelty_limit
        spread = self.calibration.correction(spread, np.minimum(novelty, most_novelty))
        reach = spread * self.calibration.widths
        low, high = np.clip([estimate - reach, estimate + reach], -1, 1)
        answers = replace(
            Answers.missing(*estimate.shape), estimate=estimate, spread=spread, low=low, high=high,
            as_recording=np.full(len(signals), self.run.settings.for_recordings),
        )  # fmt: skip
        limits = self.calibration.limits
        answers.flag("noisy", self._is_noisy(signals, roughness))
        if limits.always_spikes:
            # Between its spikes a cell looks like a silent one, so the score can miss this.
            answers.flag("unlike", flags.is_silent(signals))
        if (margin_mv := limits.spike_margin_mv) is not None:
            answers.flag("rejected", flags.breaks_a_rule(self._bounds, signals, margin_mv))
        if self._pace:
            answers.flag("pace", self._pace.score(signals) > limits.pace)
        answers.flag("unlike", novelty > most_novelty)
        answers.flag("outside", is_outside)
        if check and limits.misfit is not None:
            answers.flag("misfit", check(signals, estimate) > limits.misfit)
        return answers

    def sample(
        self, signals: np.ndarray, answers: Answers, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Draw labels as (rows, count, parameters), together if the run has a joint posterior.

        Those of a flagged row are drawn from the prior.
        """
        labels = np.repeat(answers.estimate[:, None], count, axis=1)
        varied, flagged = self.targets.varied, answers.unlike_training
        for own, rows in self._rows_of_each(answers):
            if own.widening:
                drawn = own.widening.sample(own.networks.mixture(signals[rows]), count, random)
                labels[np.ix_(rows, np.arange(count), varied)] = drawn
            else:
                labels[rows] = answers[rows].sample(own.calibration.error_quantiles, count, random)
        labels[flagged] = random.uniform(-1, 1, labels[flagged].shape)
        return labels

    def log_density(self, signals: np.ndarray, answers: Answers, labels: np.ndarray) -> np.ndarray:
        """Return (rows, points) for (rows, points, parameters that vary). A flagged row has the
        prior's density."""
        found, flagged = np.full(labels.shape[:2], np.nan), answers.unlike_training
        for own, rows in self._rows_of_each(answers):
            assert own.widening
            mixture = own.networks.mixture(signals[rows])
            found[rows] = own.widening.log_density(mixture, labels[rows])
        is_inside = (np.abs(labels[flagged]) <= 1).all(axis=2)
        found[flagged] = np.where(is_inside, -labels.shape[2] * np.log(2), -np.inf)
        return found

    def _rows_of_each(self, answers: Answers) -> Iterator[tuple["Predictor", np.ndarray]]:
        """Yield each set of networks, with the rows that it answered without a flag."""
        usable = answers.has_signal & ~answers.unlike_training
        for own in filter(None, (self, self.for_recordings)):
            if (rows := usable & (answers.as_recording == own.run.settings.for_recordings)).any():
                yield own, rows

    def _is_noisy(self, signals: np.ndarray, roughness: np.ndarray | None) -> np.ndarray:
        if (most := self.calibration.limits.roughness) is None:
            return np.zeros(len(signals), bool)
        roughness = flags.roughness(signals) if roughness is None else roughness
        return np.asarray((roughness > most).any(axis=(1, 2)))

    def _hides_noise(self, for_recordings: "Predictor") -> bool:
        least = np.min(self.calibration.limits.roughness or np.inf, initial=np.inf)
        return bool(least > _HIDING_ROUGHNESS * for_recordings.run.settings.noise)
