"""sbi and PyTorch as users of the Python API. They are large, so CI leaves this file out."""

import factory
import numpy as np
import pytest
from harness import ROOT
from scipy import stats
from user_models import user_model

pytestmark = pytest.mark.exhaustive
inference = pytest.importorskip("sbi.inference", reason="it needs the extra `sbi`")
torch = pytest.importorskip("torch")


def test_sbi_draws_the_known_posterior_from_a_simulator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # sbi writes its logs here
    code = 'def simulate(p, rng): return {"x": p["a"] + rng.normal(0, 0.1, 4)}'
    torch.manual_seed(0)
    with factory.Simulator(user_model(tmp_path / "own", code)) as simulator:
        prior, simulate = simulator.for_sbi()
        values = prior.sample((12_000,))
        traces = simulate(values)
    assert float((traces.mean(dim=1) - values[:, 0]).std()) == pytest.approx(0.05, rel=0.03)
    trainer = inference.NPE(prior, density_estimator="mdn", show_progress_bars=False)
    trainer.append_simulations(values, traces).train(training_batch_size=200)
    observed = torch.tensor([0.5, 0.7, 0.55, 0.65])
    samples = trainer.build_posterior().sample((4000,), x=observed, show_progress_bars=False)
    # Under a flat prior it is normal, around the mean of the four, with 0.1 / √4.
    assert float(samples.mean()) == pytest.approx(0.6, abs=0.015)
    assert float(samples.std()) == pytest.approx(0.05, rel=0.2)


def test_the_prior_has_scipys_density():
    with factory.Simulator(ROOT / "examples/own-model/recipe.toml") as simulator:
        prior, _ = simulator.for_sbi()
    known = stats.uniform(1, 9), stats.loguniform(0.5, 5), stats.uniform(8, 32)
    torch.manual_seed(0)
    values = prior.sample((2000,))
    columns = list(zip(known, values.numpy().T, strict=True))
    assert min(stats.kstest(column, each.cdf).pvalue for each, column in columns) > 0.01
    expected = sum(each.logpdf(column) for each, column in columns)
    np.testing.assert_allclose(prior.log_prob(values), expected, rtol=1e-5)
    np.testing.assert_allclose(prior.variance, [each.var() for each in known], rtol=1e-5)


def test_a_subset_feeds_a_loader_with_workers(small_dataset):
    rows = factory.Dataset(small_dataset).subset("train")
    loader = torch.utils.data.DataLoader(rows, batch_size=16, num_workers=2)
    found = torch.cat([batch["voltage"] for batch in loader])
    np.testing.assert_array_equal(found, rows[:]["voltage"])
