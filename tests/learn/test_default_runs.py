"""What a run does under default flags: with recordings, odd signals, files and others' scripts."""

import json
import os
import random
import shutil
import subprocess
import sys

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.cli.application import _COMMANDS, _application
from factory.learn.encoders.compression import compression_scales
from factory.learn.run import read_run
from factory.learn.spreads import SpreadCorrection
from harness import user_recipe
from typer.testing import CliRunner
from user_models import user_model

QUICK = {"epochs": 1, "width": 8, "batch": 64}
POSTERIOR = {"network": "posterior", "epochs": 25, "width": 64}

# Poisson counts that decay. a sets the rate from 3 to 300,000, and b the time from 10 to 60 ms.
DECAY = """
def simulate_batch(parameters, rngs):
    rate, tau_ms = 3 * 1e5 ** parameters["a"][:, None], 10 + 50 * parameters["b"][:, None]
    means = rate * np.exp(-np.arange(40) / tau_ms)
    return {"x": %s(np.array([rng.poisson(mean) for rng, mean in zip(rngs, means)], float))}
"""


def invoke(*words):
    """In this process, which has TensorFlow loaded."""
    return CliRunner().invoke(_application(*_COMMANDS), list(map(str, words)))


def decays(rates, taus_ms):
    means = np.reshape(rates, (-1, 1)) * np.exp(-np.arange(40) / np.reshape(taus_ms, (-1, 1)))
    return np.random.default_rng(1).poisson(means).astype(float)[:, None]


def decay_run(folder, transform):
    recipe = user_model(folder, DECAY % transform, "ab")
    data = factory.generate_dataset(recipe, 8000, folder / "data", workers=1)
    return factory.load_run(factory.train(data, folder / "run", **POSTERIOR))


@pytest.fixture(scope="module")
def of_counts(tmp_path_factory):
    return decay_run(tmp_path_factory.mktemp("counts"), "")


@pytest.fixture(scope="module")
def cell_run(coarse_dataset, tmp_path_factory):
    return factory.train(coarse_dataset, tmp_path_factory.mktemp("cell") / "run", **QUICK)


@pytest.mark.parametrize(
    ("sizes", "is_compressed"),
    [
        (np.linspace(0, 1, 400), False),
        (np.geomspace(1, 10, 400), False),
        (np.geomspace(1e-3, 1, 400), True),
        (np.zeros(400), False),
    ],
)
def test_only_a_signal_that_spans_decades_is_compressed(sizes, is_compressed):
    signal = factory.Signal("x", "V", ("x", "silent"), 100, 1)
    rows = sizes[:, None, None] * np.array([np.sin(np.arange(100)), np.zeros(100)])
    scales = compression_scales(signal, [rows])
    assert (scales is not None) == is_compressed
    assert scales is None or (5e-4 < scales[0] < 2e-3 and scales[1] > 0)


def test_the_spread_is_corrected_by_the_law_that_the_errors_follow():
    draw = np.random.default_rng(0)
    spread, novelty = 10 ** draw.uniform(-3, -1, (20_000, 2)), draw.random(20_000)
    spread[:, 1] = 0.05  # as from a network that does not judge its errors
    errors = draw.standard_normal(spread.shape) * spread**1.4 * np.exp(np.outer(novelty, [0.8, 0]))
    found = SpreadCorrection.fit(errors, spread, novelty, 0.9)
    assert found.powers == pytest.approx([1.4, 1], abs=0.03)
    assert found.gains == pytest.approx([0.8, 0], abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("least_rate", [3, 30, 300, 3000, 30_000])
def test_each_decade_of_a_signal_is_read_nearly_as_well_as_it_can_be(of_counts, least_rate):
    draw, time_ms, grid_ms = (
        np.random.default_rng(0).random,
        np.arange(40),
        np.linspace(10, 60, 5001),
    )
    taus_ms = 10 + 50 * draw(400)
    counts = decays(least_rate * 10 ** draw(400), taus_ms)[:, 0]
    # Given the total, the counts are multinomial, which makes the exact posterior of the time.
    totals = np.exp(-time_ms / grid_ms[:, None]).sum(axis=1)
    logs = -np.outer(counts @ time_ms, 1 / grid_ms) - np.outer(counts.sum(axis=1), np.log(totals))
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    exact_ms = weights @ grid_ms / weights.sum(axis=1)

    found = of_counts.predict(counts)
    estimate_ms, low_ms, high_ms = (
        10 + 50 * x[:, 1] for x in (found.estimate, found.low, found.high)
    )
    assert np.std(estimate_ms - taus_ms) < 1.5 * np.std(exact_ms - taus_ms) + 0.15
    assert np.mean((low_ms <= taus_ms) & (taus_ms <= high_ms)) > 0.82


@pytest.mark.slow
def test_a_time_beyond_the_prior_is_flagged_and_gets_the_prior(tmp_path):
    run = decay_run(tmp_path, "np.log1p")
    beyond, inside = np.log1p(decays([10_000, 10_000], [150, 30]))
    found = run.predict(np.array([beyond, inside]))
    assert "outside" in found.reasons[0] and found.unlike_training.tolist() == [True, False]
    assert (found.low[0].tolist(), found.high[0].tolist()) == ([0, 0], [1, 1])
    assert found.undetermined[0].all() and (found.high[1] - found.low[1] < 0.1).all()

    assert run.sample(beyond, 4000).std(axis=0) == pytest.approx([12**-0.5] * 2, rel=0.05)
    assert run.posterior(beyond).samples.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.03)
    assert run.log_prob(beyond, [[0.1, 0.2], [0.1, 2]]) == pytest.approx([0, -np.inf])
    np.save(tmp_path / "beyond.npy", beyond)
    (row,) = json.loads(invoke("predict", run.folder, tmp_path / "beyond.npy", "--json").stdout)[
        "rows"
    ]
    assert (row["low"], row["high"], row["unlike_training"]) == ([0, 0], [1, 1], True)


@pytest.mark.slow
def test_every_estimate_at_an_end_of_its_prior_is_flagged(of_counts):
    found = of_counts.predict(decays(np.geomspace(0.5, 1e6, 500), np.resize([5, 30, 90], 500)))
    at_an_end = ((found.estimate <= 0) | (found.estimate >= 1)).any(axis=1)
    assert at_an_end.sum() > 100
    assert ["outside" in own for own in found.reasons] == at_an_end.tolist()


@pytest.mark.slow
def test_too_few_validation_rows_give_the_prior(tmp_path):
    data = factory.generate_dataset(user_model(tmp_path, DECAY % "", "ab"), 40, tmp_path / "data")
    assert 0 < len(data.accepted("validation")) < 9
    found = factory.predict(factory.train(data, tmp_path / "run", epochs=20, width=8), data)
    assert (found.low == 0).all() and (found.high == 1).all()


@pytest.mark.slow
def test_a_network_that_refuses_the_signal_leaves_no_run(of_counts, tmp_path):
    with pytest.raises(FactoryError, match="needs 131 samples"):
        factory.train(of_counts.folder.parent / "data", tmp_path, network="paper")
    assert not (tmp_path / "run.json").exists()


@pytest.mark.slow
def test_a_finished_run_in_the_place_of_the_part_is_kept(cell_run, coarse_dataset, tmp_path):
    part = shutil.copytree(cell_run / "for-recordings", tmp_path / "for-recordings")
    weights = (part / "network-0.npz").read_bytes()
    with pytest.raises(FactoryError, match="seed: 0 in the folder, 1 now"):
        factory.train(coarse_dataset, tmp_path, seed=1, **QUICK)
    assert (part / "network-0.npz").read_bytes() == weights


@pytest.mark.slow
def test_noise_decides_which_networks_answer(cell_run, coarse_dataset):
    clean_mv = factory.Dataset(coarse_dataset).signal("voltage", slice(0, 40))
    noisy_mv = clean_mv + np.random.default_rng(0).normal(0, 0.3, clean_mv.shape)
    mixed_mv = np.where(np.arange(40)[:, None, None] % 2, noisy_mv, clean_mv)
    found = factory.predict(cell_run, mixed_mv, resimulate=False)
    assert found.as_recording.tolist() == [False, True] * 20
    alone = factory.predict(cell_run / "for-recordings", noisy_mv[1::2], resimulate=False)
    np.testing.assert_allclose(found.high[1::2], alone.high, rtol=1e-5)
    assert not any("noisy" in own for own in found.reasons)


@pytest.mark.slow
def test_a_flag_trains_one_set_of_networks_and_the_default_adds_the_other(coarse_dataset, tmp_path):
    words = "train", coarse_dataset, "--epochs=1", "--width=8", "-o"
    for flag in ("--for-recordings", "--noise=0.5", "--for-simulations"):
        assert invoke(*words, tmp_path / flag[2:], flag).exit_code == 0
        assert not (tmp_path / flag[2:] / "for-recordings").exists()
    settings = read_run(tmp_path / "for-recordings").settings
    assert (settings.for_recordings, settings.noise, settings.offset) == (True, 1, 2)

    run = tmp_path / "for-simulations"
    weights = (run / "network-0.npz").read_bytes()
    assert invoke(*words, run).exit_code == 0
    assert (run / "network-0.npz").read_bytes() == weights
    assert read_run(run / "for-recordings").settings == settings
    shutil.rmtree(run / "for-recordings")
    with pytest.raises(FactoryError, match="has not finished training"):
        factory.load_run(run)


@pytest.mark.slow
def test_rows_under_another_stimulus_get_no_intervals(cell_run, tmp_path):
    overrides = {"record.downsample": 10, "stimulus.scale": 0.303}
    other = factory.generate_dataset("hh-4e", 8, tmp_path, overrides=overrides, audit=0, workers=1)
    found = factory.predict(cell_run, other, resimulate=False)
    assert all("protocol" in own for own in found.reasons)
    assert (found.low == [prior.low for prior in found.priors]).all()


@pytest.mark.slow
def test_the_evaluation_goes_when_the_networks_change(cell_run, coarse_dataset, tmp_path):
    run = shutil.copytree(cell_run, tmp_path / "run")
    metrics = factory.evaluate(run, data=coarse_dataset, resimulate=False)
    assert metrics["recordings"]["test_rows"] == metrics["test_rows"]
    factory.train(coarse_dataset, run, **QUICK)
    assert (run / "metrics.json").exists() and (run / "report.html").exists()
    factory.train(coarse_dataset, run, ensemble=2, **QUICK)
    assert not (run / "metrics.json").exists() and not (run / "report.html").exists()


@pytest.mark.parametrize("name", ["run.json", "constants.npz", "checkpoint-3.npz"])
def test_training_leaves_a_users_file_of_the_same_name(coarse_dataset, tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(FactoryError, match=rf"{name}.*`force=True`"):
        factory.train(coarse_dataset, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"mine": 1}']


@pytest.mark.slow
def test_no_output_replaces_a_users_file_unless_forced(of_counts, tmp_path):
    run, trace = of_counts.folder, tmp_path / "in/trace.npy"
    trace.parent.mkdir()
    np.save(trace, decays([1000], [30])[0])
    (run / "report.html").write_text("a,b\n1,2\n")
    commands = {run / "report.html": ("evaluate", run, "--no-resimulate")}
    for flag, name in (
        ("--csv", "e.csv"),
        ("--samples", "s.csv"),
        ("-o", "o.png"),
        ("--pairs", "p.png"),
    ):
        (tmp_path / name).write_text("a,b\n1,2\n")
        commands[tmp_path / name] = "predict", run, trace, flag, tmp_path / name
    for path, words in commands.items():
        assert "exists, and is not" in str(invoke(*words).exception)
        assert path.read_text() == "a,b\n1,2\n"
        assert invoke(*words, "--force").exit_code == 0 and path.stat().st_size > 100
        assert invoke(*words).exit_code == 0  # its own output may be replaced


CELL = """
import os
from pathlib import Path
from neuron import h
Path(os.environ["MARK"]).touch()
soma = h.Section(name="soma")
soma.L = soma.diam = 20
soma.insert("hh")
"""


@pytest.mark.slow
def test_a_received_run_holds_no_path_and_runs_its_script_only_if_asked(tmp_path, monkeypatch):
    sender, mark = tmp_path / "sender", tmp_path / "mark"
    sender.mkdir()
    monkeypatch.setenv("MARK", str(mark))
    (sender / "cell.py").write_text(CELL)
    recipe = user_recipe(
        sender, "cell.py", 'g = { targets = "soma.hh.gkbar", low = 0.02, high = 0.05 }'
    )
    data = factory.generate_dataset(recipe, 200, sender / "data", audit=0, workers=1)
    voltage_mv, options = data.signal("voltage", [0]), QUICK | {"for_recordings": False}
    factory.release_dataset(sender / "data", sender / "release", workers=1)
    factory.evaluate(factory.train(sender / "release", sender / "run", **options))
    for path in (sender / "run").rglob("*.*"):
        assert os.fsencode(tmp_path) not in path.read_bytes(), path

    received = sender.rename(tmp_path / "received")
    run = received / "run"
    mark.unlink()
    monkeypatch.setenv("FACTORY_CACHE", str(tmp_path / "empty"))
    assert not factory.predict(run, voltage_mv, draw=True).overlays
    factory.load_run(run).sample(voltage_mv)
    assert factory.evaluate(run)["resimulation"]["rows"] == 0
    assert os.fsencode(tmp_path) not in (run / "metrics.json").read_bytes()
    factory.train(
        received / "release", shutil.copytree(run, received / "more"), ensemble=2, **options
    )
    assert not mark.exists()

    factory.predict(run, voltage_mv, resimulate=True)
    assert mark.exists()
    assert factory.evaluate(run)["resimulation"]["rows"]  # as those very files have run before


@pytest.mark.slow
@pytest.mark.parametrize("network", ["default", "paper"])
def test_networks_ignore_the_users_settings_of_keras_and_leave_them(
    coarse_dataset, tmp_path, network
):
    from keras import config

    def trained(name):
        run = factory.train(
            coarse_dataset, tmp_path / name, network=network, for_recordings=False, **QUICK
        )
        return factory.predict(run, coarse_dataset).estimate

    def state():
        settings = config.image_data_format(), config.floatx(), config.dtype_policy().name
        return *settings, random.getstate(), np.random.get_state()[1].tolist()

    usual = trained("usual")
    try:
        config.set_image_data_format("channels_first")
        config.set_floatx("float64")
        config.set_dtype_policy("mixed_float16")
        before = state()
        np.testing.assert_allclose(trained("odd"), usual, rtol=1e-4)
        assert state() == before
    finally:
        config.set_image_data_format("channels_last")
        config.set_floatx("float32")
        config.set_dtype_policy("float32")


@pytest.mark.slow
def test_another_backend_for_keras_is_neither_used_nor_unset(cell_run):
    script = (
        "import os, sys, factory; factory.load_run(sys.argv[1]); print(os.environ['KERAS_BACKEND'])"
    )
    environment = os.environ | {"KERAS_BACKEND": "jax"}
    found = subprocess.check_output([sys.executable, "-c", script, cell_run], env=environment)
    assert found.split() == [b"jax"]
