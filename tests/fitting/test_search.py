"""The descent, the stages and their checkpoints, on problems with a closed form and no cell."""

import copy
import json
import pickle
from dataclasses import astuple, replace

import numpy as np
import pytest
from factory import Design, FactoryError, Model, Parameter
from factory.fitting.search import checkpoint as checkpoint_module
from factory.fitting.search import descent
from factory.fitting.search.budget import Budget
from factory.fitting.search.checkpoint import Checkpoint
from factory.fitting.search.descent import Descent
from factory.fitting.search.ensemble import gather_ensemble
from factory.fitting.search.problem import Evaluator, Loss, Problem, Problems
from factory.fitting.search.space import Space
from factory.fitting.search.stages import Progress, Search
from factory.parallel.executor import Executor
from factory.parallel.stopping import Interrupted
from factory.support.arrays import load_named_arrays, save_named_arrays
from factory.support.randomness import stream
from scipy.special import ndtri

MATRIX, TRUTH = stream(1).standard_normal((3, 40)), np.array([0.8, -0.5, 0.3])
DATA = TRUTH @ MATRIX + 0.01 * stream(2).standard_normal(40)
SOLUTION = np.linalg.lstsq(MATRIX.T, DATA)[0]


class LeastSquares(Loss):
    evidence = 1e6  # so that the prior hardly counts


def linear(points):
    return points @ MATRIX - DATA


def descend(evaluate, objective=None, steps=8, start=(0.0, 0.0, 0.0)):
    point, rng = np.array(start), stream(0)
    found = Descent.at(point, evaluate(point[None])[0])
    for _ in range(steps):
        descent.step([found], objective or LeastSquares([40], [1]), evaluate, 0.5, rng)
    return found


def test_a_descent_finds_the_slopes_and_the_solution_of_least_squares():
    found = descend(linear)
    assert found.best == pytest.approx(SOLUTION, abs=1e-4)
    assert found.slopes == pytest.approx(MATRIX, abs=0.05)  # outliers are clipped


def test_the_prior_holds_a_parameter_that_the_data_say_nothing_of():
    found = descend(lambda points: linear(points * [1, 1, 0]), Loss([40], [1]), start=(0, 0, 2.0))
    assert found.best == pytest.approx([*np.linalg.lstsq(MATRIX[:2].T, DATA)[0], 0], abs=0.05)


def test_a_term_that_cannot_be_fitted_does_not_spoil_the_others():
    outlier = 1000 * (np.arange(40) == 0)
    found = descend(lambda points: 30 * linear(points) + outlier, Loss([1] * 40, [1] * 40), 20)
    assert found.best == pytest.approx(SOLUTION, abs=0.01)


def test_a_descent_goes_round_candidates_that_fail():
    def patchy(points):
        return np.where(np.sin(1e7 * points[:, :1]) > 0.9, np.nan, linear(points))

    assert descend(patchy, steps=20).best == pytest.approx(SOLUTION, abs=0.01)


def test_a_descent_whose_whole_cloud_fails_stays_and_narrows_it():
    found = descend(lambda p: np.where(p.any(axis=1)[:, None], np.nan, linear(p)), steps=2)
    assert not found.best.any() and not found.point.any() and not found.slopes.size
    assert (found.precision == 16 * Descent.at(TRUTH, DATA).precision).all()


@pytest.mark.parametrize(("dimensions", "cloud"), [(1, 8), (4, 8), (5, 16), (72, 144)])
def test_a_step_tries_a_cloud_of_whole_vectors_and_then_its_trials(dimensions, cloud):
    batches = []
    objective, start = Loss([dimensions], [1]), np.ones(dimensions)
    descend(lambda points: batches.append(len(points)) or points, objective, 1, start)
    assert batches == [1, cloud, 16] and descent.step_size(dimensions) == cloud + 16


class Coordinates(Model):
    """Parameters from 0 to 1, whose place in the search space is their normal quantile."""

    def __init__(self, dimensions=3):
        names = "abcd"[:dimensions]
        self.design = Design(tuple(Parameter(n, "", 0, 1, 0.5, "uniform") for n in names), ())

    def simulate(self, rows):
        raise NotImplementedError


class Formula(Problem):
    def __init__(self, formula, size=40, dimensions=3):
        super().__init__(Coordinates(dimensions), Loss([size], [1]), size)
        self.formula = formula

    def residuals(self, values):
        return np.vstack(
            [self.formula(point[None]) for point in ndtri(values.clip(1e-9, 1 - 1e-9))]
        )


def with_evaluator(work, problem, budget, workers=1):
    executor, space = Executor(workers), Space(problem.model.design.parameters)
    return executor.lead(lambda: work(Evaluator(Problems(problem), space, executor, budget)))


def searched(budget, checkpoint=None, formula=linear, workers=1):
    state = (checkpoint.progress, checkpoint.save) if checkpoint else (Progress(), lambda: None)

    def run(evaluator):
        return Search(evaluator, 0, *state).run(np.zeros((1, 3)))

    return with_evaluator(run, Formula(formula), budget, workers)


def plain(descents):
    return [[array.tolist() for array in astuple(each)] for each in descents]


@pytest.mark.parametrize("most", [16, 100, 1000])
def test_a_search_keeps_within_its_count_of_candidates(most):
    best = searched(budget := Budget(most))[0].best
    assert budget.evaluations <= most
    assert most < 1000 or (budget.evaluations > 900 and best == pytest.approx(SOLUTION, abs=0.01))


def test_a_search_keeps_within_its_time():
    tried = []  # the clock advances with each candidate, and only then

    def slow(points):
        tried.append(points)
        return linear(points)

    searched(budget := Budget(seconds=10, clock=lambda: len(tried) / 100), formula=slow)
    assert 8 < budget.seconds <= 10


def test_a_search_in_which_every_candidate_fails_says_so():
    with pytest.raises(FactoryError, match="Every candidate failed"):
        searched(Budget(100), formula=lambda points: np.nan * linear(points))


def test_workers_do_not_change_a_search():
    assert plain(searched(Budget(300), workers=3)) == plain(searched(Budget(300)))


def test_problems_that_share_a_model_share_one_copy_of_it():
    whole, coarse = Formula(linear), Formula(linear)
    problems = Problems(whole, coarse=coarse, nudged=[copy.copy(whole)])
    for other in (copy.deepcopy(problems), pickle.loads(pickle.dumps(problems))):
        models = [problem.model for problem in other.all]
        assert len(set(models)) == 2 and whole.model not in models and other.fine is other.whole
    assert copy.deepcopy(problems).whole.objective is whole.objective


def test_ranges_are_widened_where_the_sweeps_say_little_and_span_the_prior_in_a_bad_fit():
    deviations = np.array([0.01, 0.2, 0.4, 0.99])  # of the Gaussian posterior
    slopes = np.diag(1 / np.sqrt(60 / 2 / 0.35 / (deviations**-2 - 1)))
    problem = Formula(lambda points: points @ slopes, 4, 4)
    found = [replace(Descent.at(np.zeros(4), np.zeros(4)), slopes=slopes)]
    ensemble = with_evaluator(lambda each: gather_ensemble(found, each), problem, Budget(1000))
    assert ensemble.range[1] / 1.645 == pytest.approx([0.0102, 0.28, 0.55, 1.14], rel=1e-3)
    for grade, expected in (("rough", [False, False, True, True]), ("bad", [True] * 4)):
        parameters = ensemble.graded(grade).parameters(Space(problem.model.design.parameters))
        assert [each["undetermined"] for each in parameters.values()] == expected


@pytest.fixture
def saved(tmp_path):
    """The checkpoint of a finished search."""
    checkpoint = Checkpoint(tmp_path, "identity", budget := Budget(300))
    searched(budget, checkpoint)
    return checkpoint, budget, tmp_path / "checkpoint.npz"


def test_a_checkpoint_gives_back_the_descents_and_what_was_spent(saved, tmp_path):
    before, spent, _ = saved
    after = Checkpoint(tmp_path, "identity", budget := Budget(300, clock=lambda: 0)).progress
    assert (after.stage, after.steps) == (before.progress.stage, 0) and after.stage > 0
    assert plain(after.descents) == plain(before.progress.descents)
    assert budget.evaluations == spent.evaluations and 0 < budget.seconds <= spent.seconds


def test_the_checkpoint_of_another_fit_is_refused_and_kept(saved, tmp_path):
    before = saved[2].read_bytes()
    with pytest.raises(FactoryError, match="other settings"):
        Checkpoint(tmp_path, "another", Budget(300))
    assert saved[2].read_bytes() == before


@pytest.mark.parametrize("damage", ["cut short", "descent0.best", "header", "short header"])
def test_a_damaged_checkpoint_is_refused(saved, tmp_path, damage):
    path = saved[2]
    arrays = {key: own for key, own in load_named_arrays(path, "").items() if key != damage}
    if damage == "short header":
        arrays["header"] = np.array(json.dumps(["identity", 1]))
    save_named_arrays(path, arrays)
    if damage == "cut short":
        path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FactoryError, match=r"damaged\. Delete it"):
        Checkpoint(tmp_path, "identity", Budget(300))


@pytest.mark.parametrize("interval_s", [0, 1000])
@pytest.mark.parametrize("stop_after", [1, 100, 350, 500, 560])
def test_a_resumed_search_ends_as_an_uninterrupted_one(
    tmp_path, monkeypatch, stop_after, interval_s
):
    def stop_when_due(_):
        if stopped.evaluations >= stop_after:
            raise Interrupted

    monkeypatch.setattr(checkpoint_module, "_INTERVAL_S", interval_s)
    stopped, resumed, whole = Budget(600), Budget(600), Budget(600)
    stopped.on_spending = stop_when_due
    with pytest.raises(Interrupted):
        searched(stopped, Checkpoint(tmp_path, "", stopped))
    checkpoint = Checkpoint(tmp_path, "", resumed)
    assert resumed.evaluations or stop_after == 1
    assert plain(searched(resumed, checkpoint)) == plain(searched(whole))
    assert resumed.evaluations == whole.evaluations
