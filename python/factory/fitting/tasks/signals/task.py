"""The fit of a user's own model to a recording of its signals."""

import os
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from factory.dataset.streams import Stream, random_bits
from factory.fitting import start
from factory.fitting.folder import copied_keys
from factory.fitting.search.descent import Descent
from factory.fitting.search.ensemble import Ensemble
from factory.fitting.search.problem import Evaluator, Problems
from factory.fitting.search.stages import ranked
from factory.fitting.stored import Fit, SignalScores
from factory.fitting.task import Assessment, FitOptions, FitTask
from factory.fitting.tasks.signals import report
from factory.fitting.tasks.signals.objective import SignalMisfit, SignalProblem, run_all
from factory.fitting.tasks.signals.ranges import find_ranges
from factory.fitting.tasks.signals.scores import score_channel, verdict_on
from factory.fitting.tasks.signals.screening import screen_runs
from factory.models import prepare_model
from factory.models.user.recipe import UserRecipe
from factory.recipe.source import FIT_RECIPE_FILE
from factory.recordings.signal_table import read_signals
from factory.support.errors import FactoryError
from factory.support.html import Section
from factory.support.progress import log
from factory.support.randomness import stream

# The mean of a random model's runs stands for a candidate, and fresh runs show its noise.
_RUNS_FOR_A_CANDIDATE, _FRESH_RUNS = 4, 32
_NOISE_CANDIDATES = 8  # draws from the prior, since a parameter may set how much repeats differ


class SignalsTask(FitTask[SignalScores]):
    kind = "signals"
    recipe: UserRecipe

    def __init__(
        self, recording: Any, recipe: UserRecipe, options: FitOptions, **reading: Any
    ) -> None:
        first = recording[0] if isinstance(recording, list | tuple) and recording else recording
        self._name = Path(first).name if isinstance(first, str | os.PathLike) else ""
        # The seeds are not those of a dataset's rows, one of which may be the recording.
        rows = range(_RUNS_FOR_A_CANDIDATE + _FRESH_RUNS)
        all_seeds = random_bits(options.seed, Stream.MODEL, rows, 2)[:, 1]
        seeds, self._fresh_seeds = np.split(all_seeds, [_RUNS_FOR_A_CANDIDATE])
        with closing(prepare_model(recipe, options.engine)) as model:
            self.recipe, self.model, signals = recipe, model, model.design.signals
            recorded = read_signals(recording, signals, **reading)
            bases = np.array([[prior.base for prior in self.space.priors]])
            simulated = [run_all(model, bases, all_seeds[: 2 * len(seeds)])[0]]
            is_random = any(np.ptp(simulated[0][name], axis=0).any() for name in recorded)
            if is_random and any(len(repeats) > 1 for repeats in recorded.values()):
                draws = stream(options.seed).randn(_NOISE_CANDIDATES, self.space.dimensions)
                simulated += [run_all(model, v[None], seeds)[0] for v in self.space.values(draws)]
        kept, self._disagreement = screen_runs(signals, recorded, simulated)
        if options.from_run:
            self.start = start.answer_for_signals(options.from_run, kept)
        self._misfit = SignalMisfit(signals, kept)
        self._problem = SignalProblem(model, self._misfit, seeds if is_random else seeds[:1])

    def problems(self) -> Problems:
        return Problems(self._problem)

    def inputs(self) -> tuple[list[Any], Iterable[np.ndarray]]:
        recorded, reasons = self._misfit.recorded, map(str, filter(None, [self._disagreement]))
        return [list(recorded), self._misfit.repeats, *reasons], recorded.values()

    def announce(self) -> None:
        model, signals = self.recipe.model.name, ", ".join(self._misfit.recorded)
        log.info(f"Fitting {self.space.dimensions} parameters of {model} to {signals}")
        if self._disagreement:
            log.warning(str(self._disagreement))

    def ranges(self, descents: list[Descent], evaluator: Evaluator) -> Ensemble:
        descents, seeds = ranked(descents, self._problem), self._fresh_seeds
        with closing(self.model) as model:  # a worker may yet have to copy it
            simulated, reasons = run_all(model, self.space.values(descents[0].best[None]), seeds)
        runs = self._misfit.features(simulated)
        if not len(sound := np.flatnonzero(np.isfinite(runs).all(axis=1))):
            raise FactoryError(f"The best model fails with every other seed: {reasons[0]}")
        self._shown = {name: signal[sound[:1]] for name, signal in simulated.items()}
        # Whether it is random is asked anew, since it may not have been at the base values.
        self._runs = runs[sound] if np.ptp(runs[sound], axis=0).any() else runs[sound[:1]]
        ensemble, unmeasured = find_ranges(
            descents, evaluator, self._problem, seeds[: len(self._problem.seeds)], self._runs
        )
        columns = np.compress(unmeasured, self.space.free)
        self._unmeasured = [self.space.priors[column].name for column in columns]
        return ensemble

    def assess(self, best: np.ndarray, folder: Path) -> Assessment[SignalScores]:
        recipe, misfit = self.recipe, self._misfit
        if recipe.code_hashes() != self.model.design.hashes:
            raise FactoryError(f"{recipe.model} or its files changed during the fit. Restore them.")
        keys = copied_keys(recipe, folder)
        keys["description"] = "A fitted model. The base values are the best that were found."
        for prior, value in zip(self.space.priors, best.tolist(), strict=True):
            keys["parameters"][prior.name]["base"] = value
        (folder / FIT_RECIPE_FILE).write_text(tomli_w.dumps(keys), "utf-8")
        channels = [
            score_channel(term, misfit.target[place], self._runs[:, place], misfit.repeats)
            for term, place in zip(misfit.terms, misfit.places, strict=True)
        ]
        verdict = verdict_on(channels, self._unmeasured)
        return Assessment(
            self._disagreement.limit(verdict) if self._disagreement else verdict,
            {"channels": channels},
            cell={"name": recipe.model.name, "area_um2": None},
            recording={"name": self._name, "repeats": misfit.repeats},
        )

    def sections(self, fit: Fit) -> list[Section]:
        return report.sections(fit, self.space, self._misfit, self._shown)
