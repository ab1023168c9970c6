"""The joint posterior, beside the closed form of a linear Gaussian model."""

import json

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.cli.application import _COMMANDS, _application
from factory.learn.evaluation.rank_test import rank_test
from factory.learn.mixture import Mixture, Widening, to_probits
from factory.learn.targets import Targets
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr
from scipy.stats import multivariate_normal
from typer.testing import CliRunner
from user_models import LINEAR, NOISE, SLOPES, user_model

COVARIANCE = NOISE**2 * np.linalg.inv(SLOPES.T @ SLOPES)  # of a, b and c; d has no effect


def one_gaussian(rows, covariance, mean=0.0):
    size, factor = len(covariance), np.linalg.cholesky(np.linalg.inv(covariance)).T
    return Mixture(
        np.zeros((rows, 1)), np.full((rows, 1, size), mean), np.tile(factor, (rows, 1, 1, 1))
    )


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-1, 1), st.floats(0.2, 0.9), st.floats(-0.5, 0.5))
def test_a_density_integrates_to_one_and_is_that_of_its_samples(mean, deviation, shift):
    widening = Widening(np.array([shift]), np.eye(1), np.array([0.5, 1.0]), np.array([0.3, 0.7]))
    mixture, edges = one_gaussian(1, [[deviation**2]], mean), np.linspace(-1, 1, 20_001)
    middles = (edges[1:] + edges[:-1]) / 2
    masses = np.exp(widening.log_density(mixture, middles[None, :, None])[0]) * 1e-4
    assert masses.sum() == pytest.approx(1, abs=0.01)
    drawn = widening.sample(mixture, 20_000, np.random.default_rng(0))
    assert drawn.mean() == pytest.approx(masses @ middles, abs=0.02)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.95), st.floats(-2, 2), st.floats(-0.9, 0.9))
def test_the_mean_of_two_modes_is_that_of_scipys_samples(share, mean, tie):
    modes = [(share, [[1, tie / 2], [tie / 2, 0.25]], mean), (1 - share, np.eye(2) / 9, -1.0)]
    joined = Mixture.joined((one_gaussian(1, *mode[1:]) for mode in modes), axis=1)
    mixture = Mixture(np.log([[share, 1 - share]]), joined.means, joined.factors)
    drawn = sum(
        weight * (2 * ndtr(multivariate_normal([centre] * 2, covariance, seed=0).rvs(20_000)) - 1)
        for weight, covariance, centre in modes
    )
    assert mixture.mean_labels()[0] == pytest.approx(drawn.mean(axis=0), abs=0.015)


def test_the_rank_test_fails_a_posterior_that_lacks_a_tie_until_it_is_widened():
    """Each parameter's own spread is right, so only the joint test can see it."""
    covariance = 0.01 * np.array([[1, 0.95], [0.95, 1]])
    probits = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 3000)
    labels, untied = 2 * ndtr(probits) - 1, one_gaussian(3000, 0.01 * np.eye(2))
    priors = tuple(factory.Parameter(name, "", 0, 1, 0.5, "uniform") for name in "ab")
    targets = Targets(priors, factory.Signal("x", "V", ("x",), 1, 1))
    as_it_is = Widening(np.zeros(2), np.eye(2), np.ones(1), np.ones(1))
    found = rank_test(targets, as_it_is, untied[:1000], labels[:1000])
    assert found["joint"]["p"] < 1e-6 and found["parameters"]["a"]["p"] > 0.01

    widening = Widening.fit(untied[1000:], labels[1000:])
    assert rank_test(targets, widening, untied[:1000], labels[:1000])["p"] > 0.01
    ours = widening.log_density(untied[:1000], labels[:1000, None])[:, 0]
    stretch = -np.log(2 * multivariate_normal(0, 1).pdf(to_probits(labels[:1000]).ravel()))
    exact = multivariate_normal([0, 0], covariance).logpdf(probits[:1000])
    assert np.mean(ours - exact - stretch.reshape(-1, 2).sum(axis=1)) == pytest.approx(0, abs=0.03)


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    folder = tmp_path_factory.mktemp("linear")
    factory.generate_dataset(user_model(folder, LINEAR, "abcd"), 50_000, folder / "data")
    options = {"network": "posterior", "epochs": 10, "width": 32, "batch": 256}
    return factory.load_run(factory.train(folder / "data", folder / "run", **options))


@pytest.mark.slow
def test_it_is_the_known_posterior_of_a_linear_gaussian_model(linear):
    """Well inside a uniform prior, that is the Gaussian around the least-squares estimate."""
    random, shifts, widths, divergences = np.random.default_rng(0), [], [], []
    deviations = np.sqrt(np.diag(COVARIANCE))
    for true in random.uniform(0.35, 0.65, (12, 3)):
        x = SLOPES @ true + random.normal(0, NOISE, len(SLOPES))
        exact = multivariate_normal(np.linalg.lstsq(SLOPES, x)[0], COVARIANCE, seed=0)
        samples = linear.posterior(x, 4000).samples
        shifts.append((samples[:, :3].mean(axis=0) - exact.mean) / deviations)
        widths.append(samples[:, :3].std(axis=0) / deviations)
        tie = COVARIANCE[0, 1] / deviations[0] / deviations[1]
        assert np.corrcoef(samples.T)[0, 1] == pytest.approx(tie, abs=0.02) and tie < -0.95
        assert samples[:, 3].std() == pytest.approx(12**-0.5, rel=0.1)  # the prior's
        points = np.column_stack([exact.rvs(2000), random.random(2000)])
        divergences.append(np.mean(exact.logpdf(points[:, :3]) - linear.log_prob(x, points)))
    assert (np.sqrt(np.mean(np.square(shifts), axis=0)) < 0.4).all()
    assert np.mean(widths, axis=0) == pytest.approx([1, 1, 1], abs=0.2)
    assert -0.02 < np.mean(divergences) < 0.15  # Kullback-Leibler, in nats


@pytest.mark.slow
def test_it_passes_its_rank_test(linear):
    metrics = factory.evaluate(linear)
    assert metrics["posterior"]["p"] > 0.01 and "passes the test of ranks" in metrics["verdict"]
    assert "<h2>Joint posterior" in (linear.folder / "report.html").read_text()


@pytest.mark.slow
def test_the_command_names_the_combinations_and_draws_the_pairs(linear, tmp_path):
    noise = np.random.default_rng(0).normal(0, NOISE, len(SLOPES))
    np.save(tmp_path / "x.npy", SLOPES @ [0.5, 0.5, 0.5] + noise)
    flags = "--json", "--pairs", tmp_path / "pairs.png", "--samples", tmp_path / "samples.csv"
    words = list(map(str, ["predict", linear.folder, tmp_path / "x.npy", *flags]))
    result = CliRunner().invoke(_application(*_COMMANDS), words)
    best, *_, worst = json.loads(result.stdout)["combinations"]
    stiffest = np.abs(np.linalg.eigh(COVARIANCE)[1][:, 0])
    np.testing.assert_allclose(np.abs(list(best["weights"].values()))[:3], stiffest, atol=0.1)
    assert worst["text"] == "1.00 d" and worst["share"] == pytest.approx(1, abs=0.1)
    assert np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1).shape == (2000, 4)
    assert (tmp_path / "pairs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_what_has_no_posterior_is_refused(linear, tmp_path):
    x = SLOPES @ [0.5, 0.5, 0.5]
    with pytest.raises(FactoryError, match="that of one signal"):
        linear.posterior(np.tile(x, (2, 1, 1)))
    with pytest.raises(FactoryError, match="`values=`"):
        linear.log_prob(x, [0.5, 0.5])
    assert linear.log_prob(x, [0.5, 0.5, 0.5, 1.2]) == -np.inf
    plain = factory.train(linear.folder.parent / "data", tmp_path, epochs=1, width=4, batch=4096)
    with pytest.raises(FactoryError, match='network="posterior"'):
        factory.load_run(plain).posterior(x)
