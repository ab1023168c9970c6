"""The search for the best candidates: a survey of the prior, then descents that compete.

Its whole state is a few arrays and counters, and each batch draws from a generator of its own. So
a search that is saved after a step and resumed goes on exactly as it would have.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from factory.fitting.search import descent
from factory.fitting.search.budget import Budget, Mark
from factory.fitting.search.descent import Descent
from factory.fitting.search.problem import Problem
from factory.fitting.tasks.current_clamp.objective import FAILED_LOSS
from factory.support.errors import FactoryError
from factory.support.randomness import stream


@dataclass(frozen=True)
class Stage:
    """Descents, side by side. The best of one stage go on to the next."""

    ends: Mark
    steps: int  # as many descents run as can each take this many
    radii: tuple[float, float]  # of the cloud, at the first step and the last
    most_descents: int


_SURVEY_ENDS = Mark(0.03, 0.02)
_COARSE = (
    Stage(Mark(0.38, 0.19), 10, (7.0, 6.0), 64),
    Stage(Mark(0.70, 0.37), 20, (6.0, 4.0), 32),
)
_FINE = Stage(Mark(0.89, 0.77), 16, (4.5, 2.5), 16)
_FINE_REDUCED = replace(_FINE, ends=Mark(0.89, 0.65))  # a candidate on the whole cell costs more
_REFINEMENT_ENDS = Mark(0.96, 0.92)
_MOST_STEPS = 4  # times a stage's own number: by then its descents have come to rest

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
    coarse: Problem  # at a longer time step
    fine: Problem
    whole: Problem  # the same as `fine`, unless that and `coarse` are on a reduced cell
    nudged: Sequence[Problem]  # ever more gently
    budget: Budget
    seed: int
    progress: Progress
    save: Callable[[], None]  # called wherever the search could resume

    def run(self, starts: Sequence[np.ndarray]) -> list[Descent]:
        """The descents that lasted, the best first. `starts` go ahead of the survey's."""
        stages: list[Callable[[], None]] = [
            lambda: self._survey(np.array(starts)),
            lambda: self._descend(self.coarse, _COARSE[0]),
            lambda: self._descend(self.coarse, _COARSE[1]),
            lambda: self._move_to_fine(np.array(starts)),
            lambda: self._descend(self.fine, _FINE if self.whole is self.fine else _FINE_REDUCED),
            self._refine,
        ]
        if self.whole is not self.fine:
            stages.insert(-1, self._move_to_whole)
        for stage in stages[self.progress.stage :]:
            stage()
            self.progress.stage, self.progress.steps = self.progress.stage + 1, 0
            self.save()
        return self.progress.descents

    def _rng(self) -> np.random.RandomState:
        return stream(self.seed, self.progress.stage, self.progress.steps)

    def _steps_left(self, problem: Problem, mark: Mark) -> float:
        size = descent.step_size(problem.space.dimensions)
        return self.budget.left(mark, problem.seconds_each) / size

    def _rank(self, problem: Problem) -> None:
        self.progress.descents.sort(key=lambda each: each.cost(problem.objective))

    def _survey(self, starts: np.ndarray) -> None:
        problem, rng, most = self.coarse, self._rng(), _COARSE[0].most_descents
        given = list(map(Descent.at, starts, problem.residuals(starts)))
        drawn: list[Descent] = []
        for _ in range(_MOST_SURVEYED // _SURVEY_BATCH):
            count = int(min(_SURVEY_BATCH, self.budget.left(_SURVEY_ENDS, problem.seconds_each)))
            if not count:
                break
            points = rng.standard_normal((count, problem.space.dimensions))
            points[::2] = starts[rng.randint(len(starts))] + _NEAR * points[::2]
            drawn += map(Descent.at, points, problem.residuals(points))
            drawn = sorted(drawn, key=lambda each: each.cost(problem.objective))[:most]
        self.progress.descents = [
            each
            for each in given + drawn
            if problem.objective.loss(each.best_residuals) < FAILED_LOSS
        ]
        if not self.progress.descents:
            raise FactoryError(
                "Every candidate failed or diverged. Try the recipe with `factory simulate`, and "
                "check that the model's size and units suit the recording."
            )

    def _descend(self, problem: Problem, stage: Stage) -> None:
        progress = self.progress
        if not progress.steps:
            affordable = round(min(self._steps_left(problem, stage.ends), 1e9) / stage.steps)
            del progress.descents[np.clip(affordable, 1, stage.most_descents) :]
        while progress.steps < _MOST_STEPS * stage.steps:
            left = self._steps_left(problem, stage.ends) / len(progress.descents)
            if left < 1:
                break
            done = progress.steps / min(progress.steps + left, _MOST_STEPS * stage.steps)
            radius = stage.radii[0] * (stage.radii[1] / stage.radii[0]) ** done
            descent.step(progress.descents, problem, radius, self._rng())
            progress.steps += 1
            self.save()
        self._rank(problem)

    def _move_to(self, problem: Problem, others: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Judges the descents by another problem. Returns the residuals of the other points."""
        descents = self.progress.descents
        residuals = problem.residuals(np.array([*(each.best for each in descents), *others]))
        for each, own in zip(descents, residuals, strict=False):
            each.point, each.best_residuals = each.best, own
        return residuals[len(descents) :]

    def _move_to_whole(self) -> None:
        self._move_to(self.whole)
        self._rank(self.whole)

    def _move_to_fine(self, starts: np.ndarray) -> None:
        descents, residuals = self.progress.descents, self._move_to(self.fine, list(starts))
        # A start that is already good at the true step, as a network's answer is, must not be
        # lost to the coarse step's error.
        others = map(Descent.at, starts, residuals)
        best_cost = descents[0].cost(self.fine.objective)
        descents[:0] = [each for each in others if each.cost(self.fine.objective) < best_cost]

    def _refine(self) -> None:
        """Of the best candidate: exact slopes, first with the soma nudged towards the recording.

        Where the model can follow the cell spike for spike, this ends far lower. Where it cannot,
        the result is worse, and is dropped.
        """
        rng, leader = self._rng(), self.progress.descents[0]
        objective, point = self.whole.objective, leader.best
        found = [Descent.at(leader.best, leader.best_residuals, leader)]
        for problem in self.nudged:
            if self._steps_left(self.whole, _REFINEMENT_ENDS) < _NUDGED_STEPS + 1:
                break
            nudged = Descent.at(point, problem.residuals(point[None])[0], leader)
            for _ in range(_NUDGED_STEPS):
                descent.step([nudged], problem, _EXACT_RADIUS, rng)
            point = nudged.best
            found.append(Descent.at(point, self.whole.residuals(point[None])[0], leader))
        free = min(found, key=lambda each: each.cost(objective))
        for _ in range(_FINE.steps):
            if self._steps_left(self.whole, _REFINEMENT_ENDS) < 1:
                break
            descent.step([free], self.whole, _EXACT_RADIUS, rng)
        leader.best, leader.best_residuals = free.best, free.best_residuals
