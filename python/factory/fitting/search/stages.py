"""The search for the best candidates: a survey of the prior, then descents that compete.

Its whole state is a few arrays and counters, and each batch draws from a generator of its own. So
a search that is saved after a step and resumed goes on exactly as it would have.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from factory.fitting.search import descent
from factory.fitting.search.budget import Mark
from factory.fitting.search.descent import Descent
from factory.fitting.search.problem import FAILED_LOSS, Evaluator, Problem
from factory.support.errors import FactoryError
from factory.support.randomness import stream


@dataclass(frozen=True)
class Heat:
    """A stage in which descents run side by side. The best go on to the next."""

    ends: Mark
    steps: int  # as many descents run as can each take this many
    radii: tuple[float, float]  # of the cloud, at the first step and the last
    most_descents: int


_SURVEY_ENDS = Mark(0.03, 0.02)
_COARSE = (
    Heat(Mark(0.38, 0.19), 10, (7.0, 6.0), 64),
    Heat(Mark(0.70, 0.37), 20, (6.0, 4.0), 32),
)
_FINE = Heat(Mark(0.89, 0.77), 16, (4.5, 2.5), 16)
_FINE_REDUCED = replace(_FINE, ends=Mark(0.89, 0.65))  # a candidate on the whole cell costs more
_REFINEMENT_ENDS = Mark(0.96, 0.92)
_MOST_STEPS = 4  # times a heat's own number: by then its descents have come to rest

_SURVEY_BATCH, _MOST_SURVEYED = 64, 20_000
# Half of the survey covers the prior, and the rest keeps this close to a given start. With many
# parameters, hardly any draw from the whole prior is a living cell.
_NEAR = 0.5
_NUDGED_STEPS, _EXACT_RADIUS = 3, 0.5


@dataclass
class Progress:
    stage: int = 0  # 0 before the survey; then one for each stage that has ended
    steps: int = 0  # taken in this stage
    descents: list[Descent] = field(default_factory=list)


@dataclass
class Search:
    evaluator: Evaluator
    seed: int
    progress: Progress
    save: Callable[[], None]  # called wherever the search could resume

    def run(self, starts: np.ndarray) -> list[Descent]:
        """Return the descents that lasted, the best first. `starts` go ahead of the survey's."""
        problems = self.evaluator.problems
        coarse, fine, whole = problems.coarse, problems.fine, problems.whole
        stages = [
            partial(self._survey, coarse, starts),
            *(partial(self._descend, coarse, heat) for heat in _COARSE),
            partial(self._move_to_fine, fine, starts),
            partial(self._descend, fine, _FINE if whole is fine else _FINE_REDUCED),
            *([] if whole is fine else [partial(self._move_to_whole, whole)]),
            partial(self._refine, whole),
        ]
        for stage in stages[self.progress.stage :]:
            stage()
            self.progress.stage, self.progress.steps = self.progress.stage + 1, 0
            self.save()
        return self.progress.descents

    def _rng(self) -> np.random.RandomState:
        return stream(self.seed, self.progress.stage, self.progress.steps)

    def _steps_left(self, problem: Problem, mark: Mark) -> float:
        size = descent.step_size(self.evaluator.space.dimensions)
        return self.evaluator.affordable(problem, mark) / size

    def _step(
        self, descents: list[Descent], problem: Problem, radius: float, rng: np.random.RandomState
    ) -> None:
        evaluate = partial(self.evaluator.residuals, problem)
        descent.step(descents, problem.objective, evaluate, radius, rng)

    def _begin(
        self, problem: Problem, points: np.ndarray, like: Descent | None = None
    ) -> list[Descent]:
        found = zip(points, self.evaluator.residuals(problem, points), strict=True)
        return [Descent.at(point, residuals, like) for point, residuals in found]

    def _survey(self, problem: Problem, starts: np.ndarray) -> None:
        rng, given, drawn = self._rng(), self._begin(problem, starts), list[Descent]()
        for _ in range(_MOST_SURVEYED // _SURVEY_BATCH):
            count = int(min(_SURVEY_BATCH, self.evaluator.affordable(problem, _SURVEY_ENDS)))
            if not count:
                break
            points = rng.standard_normal((count, starts.shape[1]))
            points[::2] = starts[rng.randint(len(starts))] + _NEAR * points[::2]
            drawn = ranked(drawn + self._begin(problem, points), problem)
            del drawn[_COARSE[0].most_descents :]
        loss = problem.objective.loss
        self.progress.descents = [d for d in given + drawn if loss(d.best_residuals) < FAILED_LOSS]
        if not self.progress.descents:
            raise FactoryError(
                "Every candidate failed or diverged. Try the recipe with `factory simulate`, and "
                "check that the model's size and units suit the recording."
            )

    def _descend(self, problem: Problem, heat: Heat) -> None:
        progress = self.progress
        if not progress.steps:
            affordable = round(min(self._steps_left(problem, heat.ends), 1e9) / heat.steps)
            del progress.descents[np.clip(affordable, 1, heat.most_descents) :]
        while progress.steps < _MOST_STEPS * heat.steps:
            left = self._steps_left(problem, heat.ends) / len(progress.descents)
            if left < 1:
                break
            done = progress.steps / min(progress.steps + left, _MOST_STEPS * heat.steps)
            radius = heat.radii[0] * (heat.radii[1] / heat.radii[0]) ** done
            self._step(progress.descents, problem, radius, self._rng())
            progress.steps += 1
            self.save()
        progress.descents = ranked(progress.descents, problem)

    def _move_to(self, problem: Problem, others: Iterable[np.ndarray] = ()) -> list[Descent]:
        """Judge the descents by another problem, and return new ones at the other points."""
        descents = self.progress.descents
        found = self._begin(problem, np.array([*(each.best for each in descents), *others]))
        for each, new in zip(descents, found, strict=False):
            each.point, each.best_residuals = each.best, new.best_residuals
        return found[len(descents) :]

    def _move_to_whole(self, whole: Problem) -> None:
        self._move_to(whole)
        self.progress.descents = ranked(self.progress.descents, whole)

    def _move_to_fine(self, fine: Problem, starts: np.ndarray) -> None:
        descents, others = self.progress.descents, self._move_to(fine, starts)
        # A start that is already good at the true step, as a network's answer is, must not be
        # lost to the coarse step's error.
        best_cost = descents[0].cost(fine.objective)
        descents[:0] = [each for each in others if each.cost(fine.objective) < best_cost]

    def _refine(self, whole: Problem) -> None:
        """Follow the best candidate's exact slopes, first with the soma nudged to the recording.

        Where the model can follow the cell spike for spike, this ends far lower. Where it cannot,
        the result is worse, and is dropped.
        """
        rng, leader = self._rng(), self.progress.descents[0]
        found = [Descent.at(leader.best, leader.best_residuals, leader)]
        for problem in self.evaluator.problems.nudged:
            if self._steps_left(whole, _REFINEMENT_ENDS) < _NUDGED_STEPS + 1:
                break
            nudged = self._begin(problem, found[-1].best[None], leader)
            for _ in range(_NUDGED_STEPS):
                self._step(nudged, problem, _EXACT_RADIUS, rng)
            found += self._begin(whole, nudged[0].best[None], leader)
        free = ranked(found, whole)[0]
        for _ in range(_FINE.steps):
            if self._steps_left(whole, _REFINEMENT_ENDS) < 1:
                break
            self._step([free], whole, _EXACT_RADIUS, rng)
        leader.best, leader.best_residuals = free.best, free.best_residuals


def ranked(descents: list[Descent], problem: Problem) -> list[Descent]:
    return sorted(descents, key=lambda each: each.cost(problem.objective))
