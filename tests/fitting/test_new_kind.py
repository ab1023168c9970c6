"""A new kind of fit is one file. This one shares a model between two conditions."""

import factory
import numpy as np
import pytest
from factory.fitting.driver import run_fit
from factory.fitting.report import parameter_sections, verdict_text
from factory.fitting.search.problem import Loss, Problem, Problems
from factory.fitting.search.space import Space
from factory.fitting.task import Assessment, FitOptions, FitTask
from factory.models import load_recipe, prepare_model
from factory.parallel.ranks import Ranks
from factory.support.html import Section
from user_models import user_model

RAMP = np.arange(20) / 20
LINE = """
def simulate_batch(parameters, rngs):
    return {"x": parameters["a"][:, None] * np.arange(20) / 20 + parameters["b"][:, None]}
"""
RECORDED = np.hstack([0.8 * RAMP + 0.3, 0.4 * RAMP + 0.3])  # the treatment halves the slope


class BothConditions(Problem):
    def residuals(self, values):
        control, treated = values[:, :-1], values[:, :-1].copy()
        treated[:, 0] *= values[:, -1]
        runs = [self.model.simulate(factory.Rows.of(each)) for each in (control, treated)]
        return 20 * (np.hstack([run.signals["x"][:, 0] for run in runs]) - RECORDED)


class PairTask(FitTask):
    kind = "pair"

    def __init__(self, recipe):
        self.recipe = load_recipe(recipe)
        self.model = prepare_model(self.recipe, "auto")
        ratio = factory.Parameter("ratio", "", 0.1, 10, 1, "log-uniform")
        self.space = Space([*self.model.design.parameters, ratio])
        self.problem = BothConditions(self.model, Loss([20, 20], [1, 1]), len(RECORDED))

    def problems(self):
        return Problems(self.problem)

    def inputs(self):
        return [self.kind], [RECORDED]

    def assess(self, best, folder):
        scores = {"worst": float(np.abs(self.problem.residuals(best[None])).max())}
        verdict = {"grade": "good", "text": f"The slope changed by {best[-1]:.1f}.", "reasons": []}
        return Assessment(verdict, scores, {"name": "a line"}, {"name": "a pair"})

    def sections(self, fit):
        return [Section("Verdict", verdict_text(fit)), *parameter_sections(fit, self.space, "")]


def test_a_task_from_outside_the_package_gets_a_stored_fit_and_a_report(tmp_path):
    recipe, folder = user_model(tmp_path, LINE, "abc"), tmp_path / "fit"
    fit = run_fit(lambda: PairTask(recipe), folder, FitOptions(evaluations=600, workers=1), Ranks())
    assert factory.load_fit(folder) == fit and fit.kind == "pair" and fit.scores["worst"] < 0.05
    assert [fit.values[name] for name in ("a", "b", "ratio")] == pytest.approx(
        [0.8, 0.3, 0.5], 0.01
    )
    assert 0.45 < fit.parameters["ratio"]["low"] < 0.5 < fit.parameters["ratio"]["high"] < 0.55
    page = (folder / "report.html").read_text()
    parts = (
        "Fit of a line to a pair",
        "changed by 0.5.",
        ">ratio<",
        "<summary>Undet",
        ">c<",
        "</details>",
    )
    assert sorted(parts, key=page.index) == list(parts)
