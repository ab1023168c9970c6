"""How far each fitted parameter may be from the truth, by the errors of least squares.

The model is taken as linear around the best point. Errors come from two estimates, and the larger
counts: the misfit that is left, with neighbours that are alike counted as one; and, for a random
model, fresh runs of the model itself, which also show noise that one recording cannot.
"""

from functools import partial

import numpy as np
from scipy.special import ndtri, stdtrit

from factory.fitting.search.descent import Descent
from factory.fitting.search.ensemble import UPPER_QUANTILE, Ensemble, covering
from factory.fitting.search.problem import Evaluator
from factory.fitting.tasks.signals.objective import SignalProblem
from factory.signals.slopes import measure_slopes

_DIFFERENCE = 0.02  # in the search space, where the prior's deviation is 1
_WHOLE_PRIOR = 6.0  # from its middle, in the same units
_RIVAL_COST = 3.0  # another valley counts if it is at least a twentieth as likely
_NOISY_SHARE = 0.25  # of a slope's square that changes with the seeds


def find_ranges(
    descents: list[Descent],
    evaluator: Evaluator,
    problem: SignalProblem,
    other_seeds: np.ndarray,
    runs: np.ndarray,
) -> tuple[Ensemble, np.ndarray]:
    """Return the ensemble, and whether each dimension's effect could not be told from noise.

    `runs` are the features of fresh runs at the best point; one, unless the model is random.
    """
    objective, best = problem.objective, descents[0].best

    def slopes_with(seeds: np.ndarray) -> np.ndarray:
        work = partial(SignalProblem.mean_features, seeds=seeds)
        features = partial(evaluator.map, work, problem)
        return measure_slopes(features, best[None], _DIFFERENCE, central=True)[1][0]

    errors, slopes = descents[0].best_residuals / objective.shrinkage, slopes_with(problem.seeds)
    unmeasured = ~np.isfinite(slopes).all(axis=1)
    if len(runs) > 1:
        noise = np.square(slopes - slopes_with(other_seeds)).sum(axis=1) / 2
        unmeasured |= ~(noise <= _NOISY_SHARE * np.square(slopes).sum(axis=1))
    slopes[unmeasured] = 0

    spare = max(len(errors) - len(best), 1)
    variance = np.square(errors).sum() / spare + objective.loss_floor
    inverse = np.linalg.inv(slopes @ slopes.T + variance * np.eye(len(best)))
    pull = inverse @ slopes  # how far an error in each number moves each parameter
    alike = np.array([_correlation_length(errors[place]) for place in objective.places])
    scatter = alike * [np.mean(errors[place] ** 2) for place in objective.places]
    spread = np.repeat(scatter * len(errors) / spare, list(map(len, objective.places)))
    moved = np.square(pull) @ (spread + objective.loss_floor)
    freedom = max(spare / alike.max(), 1)
    if len(runs) > 1:
        # Both the recording and the mean that it is compared with are draws of that noise.
        share = 1 / objective.repeats + 1 / len(problem.seeds)
        moved = np.maximum(moved, share * (runs @ pull.T).var(axis=0, ddof=1))
        freedom = min(freedom, len(runs) - 1)
    left_to_prior = np.square(variance * inverse).sum(axis=1)
    by_student, by_gauss = stdtrit(freedom, UPPER_QUANTILE), ndtri(UPPER_QUANTILE)
    reach = np.sqrt(by_student**2 * moved + by_gauss**2 * left_to_prior)

    limit = descents[0].cost(objective) + _RIVAL_COST * alike.max()
    rivals = [each for each in descents if each.cost(objective) <= limit]
    points = np.array([each.best for each in rivals])
    losses = np.array([objective.loss(each.best_residuals) for each in rivals])
    apart = points[(np.abs(points - best) > 2 * reach).any(axis=1)]  # in valleys of their own
    centres = np.vstack([best, apart])
    span = covering(centres - reach, centres + reach)
    span[:, unmeasured] = [[-_WHOLE_PRIOR], [_WHOLE_PRIOR]]
    return Ensemble(points, losses, span if len(errors) > len(best) else None), unmeasured


def _correlation_length(errors: np.ndarray) -> float:
    """Return how many neighbours count as one: their correlations, summed until one is negative."""
    if not errors.any():
        return 1.0
    products = np.fft.irfft(np.abs(np.fft.rfft(errors, 2 * len(errors))) ** 2)[: len(errors)]
    correlations = products[1:] / products[0]
    return float(1 + 2 * correlations[np.logical_and.accumulate(correlations > 0)].sum())
