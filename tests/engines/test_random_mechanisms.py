"""Random channels, noise and release: against closed forms, and against NEURON's statistics."""

from contextlib import closing

import factory
import numpy as np
import pytest
from driven_cell import recipe, scaled
from factory.engines.neuron.translator.random_code import Draw, identify
from factory.generate.audit import compare
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows
from scipy import stats

QUIET = {"stimulus": {"kind": "step", "amplitude": 0.0}}
# A membrane that shows a random number as its voltage, one step after it is drawn.
SHOWING = """
NEURON { SUFFIX showing  NONSPECIFIC_CURRENT i  RANGE kind, p, n }
PARAMETER { kind  p  n }
ASSIGNED { v  i  x }
BREAKPOINT { SOLVE draw  i = 1e5*(v - x) }
PROCEDURE draw() {
    if (kind == 0) { x = scop_random() }
    if (kind == 1) { x = normrand(0, 1) }
    if (kind == 2) { x = exprand(1) }
    if (kind == 3) { x = hits(p, n) }
}
FUNCTION hits(chance, trials) {
VERBATIM
    _lhits = 0;
    for (int k = 0; k < _ltrials; ++k) _lhits += scop_random() < _lchance;
ENDVERBATIM
}
"""


@pytest.fixture(scope="module")
def draw(tmp_path_factory):
    """20,000 numbers for each row of a kind, a probability and a number of trials."""
    folder = tmp_path_factory.mktemp("showing")
    (folder / "showing.mod").write_text(SHOWING)
    (folder / "cell.hoc").write_text("create soma\nsoma { insert showing }\n")
    keys = {n: {"targets": f"all.showing.{n}", "low": 0, "high": 2000} for n in ("kind", "p", "n")}
    cell = {"path": str(folder / "cell.hoc"), "init": "plain"}
    whole = load_recipe({"duration": 500.05, "cell": cell, "parameters": keys} | QUIET)
    with closing(prepare_model(whole, "vector")) as model:

        def run(values, seeds):
            rows = Rows(np.arange(len(seeds)), np.array(values, float), np.array(seeds))
            return model.simulate(rows).signals["voltage"][:, 0, 2:]

        yield run


def test_the_kernels_numbers_have_their_distributions(draw):
    numbers = draw([[kind, 0, 0] for kind in range(3)], [1, 2, 3])
    for values, name in zip(numbers, ("uniform", "norm", "expon"), strict=True):
        assert stats.kstest(values, name).pvalue > 1e-3
        assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.03


def test_the_kernels_binomial_is_scipys(draw):
    cases = [(1e-3, 5), (0.01, 300), (0.3, 10), (0.4, 1500), (0.97, 80), (0, 9), (1, 9), (0.5, 0)]
    numbers = draw([[3, *case] for case in cases], range(len(cases)))
    for values, (p, n) in zip(np.round(numbers), cases, strict=True):
        hits = np.arange(n + 1)
        found = np.searchsorted(np.sort(values), hits, side="right") / len(values)
        assert np.abs(found - stats.binom.cdf(hits, n, p)).max() < 0.014
        assert abs(values.mean() - n * p) <= 4 * np.sqrt(n * p * (1 - p) / len(values))


def test_a_rows_numbers_depend_on_its_seed_and_not_on_the_rows_beside_it(draw):
    row = [3, 0.01, 300]
    alone = draw([row], [7])[0]
    among = draw([[3, 0.4, 1500], row, row, row], [7, 8, 7, 7 + 2**32])
    np.testing.assert_array_equal(among[2], alone)
    assert np.abs(np.corrcoef(among[1:])[np.triu_indices(3, 1)]).max() < 0.03


def test_c_code_is_taken_only_for_what_it_draws():
    rng = np.random.default_rng(0)
    assert identify([rng.random], 0) == Draw("uniform")
    assert identify([rng.standard_normal], 0) == Draw("normal")
    assert identify([lambda n, p: rng.binomial(int(n), min(p, 1))], 2) == Draw("binomial", (1, 0))
    assert identify([lambda: rng.normal(0, 1.2)], 0) is None
    assert identify([rng.random, rng.standard_exponential], 0) is None
    assert identify([lambda p, n: rng.poisson(p * n)], 2) is None


RANDOM = {
    "flicker()": "dend.flicker.opening",
    "noise()": "all.Hiss.size",
    "failures()": "all.Unreliable.weight",
}


@pytest.mark.slow
@pytest.mark.parametrize("setup", RANDOM)
def test_a_random_model_has_neurons_statistics(setup):
    with closing(prepare_model(load_recipe(recipe(setup, **QUIET)), "vector")) as model:
        rows = Rows(np.arange(60), np.ones((60, 1)), np.arange(60))
        ours, neuron = (
            run(rows).signals["voltage"][:, 1] for run in (model.simulate, model.simulate_reference)
        )
    assert ours[:, -1].std() > 0.05
    for statistic in (np.mean, np.std, lambda x, axis: np.std(np.diff(x), axis)):
        assert stats.ks_2samp(statistic(ours, axis=1), statistic(neuron, axis=1)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("setup", RANDOM)
def test_the_audit_passes_a_random_model_and_catches_wrong_noise(setup, tmp_path, monkeypatch):
    keys = recipe(setup, scaled(RANDOM[setup]), duration=600, **QUIET)
    audit = factory.generate_dataset(keys, 16, tmp_path / "data", workers=1, audit=12).header.audit
    assert audit["rows_by_statistics"] == audit["rows"] >= 12
    assert not audit["disagreeing_rows"]

    with closing(prepare_model(load_recipe(keys), "vector")) as model:
        right, rows = model.simulate, Rows(np.arange(4), np.ones((4, 2)), np.arange(4))
        monkeypatch.setattr(
            model, "simulate", lambda r: right(Rows(r.index, r.values * [1, 2], r.seeds))
        )
        findings = compare(model, rows, model.simulate(rows), range(4))
    assert not any(finding["agrees"] for finding in findings)
