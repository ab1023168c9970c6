"""Fitting a user's own model, and reading a recording of its signals."""

import json
import shutil

import factory
import numpy as np
import pytest
from factory.recordings.signal_table import read_signals
from harness import ROOT, run
from scipy import stats
from user_models import user_model

TIME_MS = np.arange(100.0)
LINE = """
def simulate_batch(parameters, rngs):
    a, b = parameters["a"][:, None], parameters["b"][:, None]
    return {"x": SIZE * (a + b * np.arange(100) / 100)}
"""
RATE = factory.Signal("rate", "Hz", ("E", "I"), samples=3, dt_ms=2)
CURRENT = factory.Signal("current", "nA", ("0",), samples=3, dt_ms=2)


def fitted(folder, code, recording, parameters="ab", signal="", evaluations=600):
    recipe = user_model(folder, code, parameters, signal)
    return factory.fit(recording, folder / "fit", recipe=recipe, evaluations=evaluations, workers=1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_a_line_gets_the_values_and_intervals_of_linear_regression(tmp_path, size):
    recorded = 0.4 + 0.6 * TIME_MS / 100 + np.random.default_rng(1).normal(0, 0.02, 100)
    fit = fitted(tmp_path, f"SIZE = {size}\n{LINE}", size * recorded)
    line, reach = stats.linregress(TIME_MS / 100, recorded), stats.t.ppf(0.95, 98)
    assert fit.verdict["grade"] == "good"
    for name, value, error in (
        ("a", line.intercept, line.intercept_stderr),
        ("b", line.slope, line.stderr),
    ):
        found = fit.parameters[name]
        assert found["value"] == pytest.approx(value, abs=0.1 * error)
        # Chance likeness between neighbours can only widen the range.
        assert 0.98 < (found["high"] - found["low"]) / (2 * reach * error) < 1.3
    assert fit.scores["channels"][0]["rms"] == pytest.approx(0.02 * size, rel=0.2)


@pytest.mark.slow
def test_a_model_that_cannot_follow_is_called_bad(tmp_path):
    fit = fitted(tmp_path, f"SIZE = 1\n{LINE}", 0.5 + np.sin(TIME_MS / 3), evaluations=200)
    assert fit.verdict["grade"] == "bad"
    assert [(p["low"], p["high"]) for p in fit.parameters.values()] == [(0, 1), (0, 1)]


@pytest.mark.slow
def test_idle_and_noise_parameters_are_undetermined(tmp_path):
    code = """
def simulate_batch(parameters, rngs):
    noise = np.array([rng.normal(0, 0.1, 100) for rng in rngs]) * parameters["b"][:, None]
    return {"x": parameters["a"][:, None] * np.sin(np.arange(100) / 5) + noise}
"""
    recorded = 0.7 * np.sin(TIME_MS / 5) + np.random.default_rng(0).normal(0, 0.08, 100)
    fit = fitted(tmp_path, code, recorded, "abc")
    assert [p["undetermined"] for p in fit.parameters.values()] == [False, True, True]
    assert fit.values["a"] == pytest.approx(0.7, abs=0.03)
    assert "best value of b:" in fit.verdict["reasons"][-1]


@pytest.mark.slow
def test_ongoing_activity_is_fitted_by_its_spectrum(tmp_path):
    code = """
def simulate_batch(parameters, rngs):
    noise = np.array([rng.normal(0, 1, 2048) for rng in rngs])
    a, b = parameters["a"][:, None], parameters["b"][:, None]
    return {"x": a * noise + b * np.roll(noise, 1, axis=1) / 4}
"""
    noise = np.random.default_rng(0).normal(0, 1, 2048)
    fit = fitted(tmp_path, code, 0.5 * noise + 0.2 * np.roll(noise, 1), signal='kind = "ongoing"')
    assert fit.verdict["grade"] == "good"
    assert fit.values == pytest.approx({"a": 0.5, "b": 0.8}, rel=0.2)
    assert not any(p["undetermined"] for p in fit.parameters.values())


@pytest.mark.slow
def test_the_commands_fit_what_simulate_wrote_and_simulate_the_fit(tmp_path):
    shutil.copytree(ROOT / "examples/own-model", own := tmp_path / "own")
    truth = {"amplitude": 7, "tau_rise": 3, "tau_decay": 15}
    flags = [f"--param={name}={value}" for name, value in truth.items()]
    here = {"cwd": tmp_path, "check": True}
    run("simulate", "own/recipe.toml", *flags, "-o", "trace.csv", **here)
    command = "fit trace.csv --recipe own/recipe.toml -o fit --evaluations 400 --workers 1"
    assert "Good fit" in run(*command.split(), **here).stdout
    found = json.loads((tmp_path / "fit/fit.json").read_text())["parameters"]
    for name, value in truth.items():
        width = found[name]["high"] - found[name]["low"]
        assert abs(found[name]["value"] - value) < width < 0.2 * value
    assert "Verdict" in (tmp_path / "fit/report.html").read_text()

    shutil.rmtree(own)
    again = factory.simulate(tmp_path / "fit")["voltage"].values[0]
    recorded = np.loadtxt(tmp_path / "trace.csv", delimiter=",", skiprows=1)[:, 1]
    assert np.abs(again - recorded).max() < 0.05  # both have the noise of seed 0


@pytest.mark.parametrize(
    "text",
    [
        "time_ms,current_0_nA\n0,1\n2,2\n4,4",
        "Current (pA);t (s)\n1000;0\n2000;0,002\n4000;0,004",
        "time,I_pA\n0,1000\n1,9\n2,2000\n3,9\n4,4000\n5,9",
        "time_ms,other_0_mV,current_0_nA\n0,7,1\n1,7,\n2,7,2\n3,7,\n4,7,4",
        "0 1\n2 2\n4 4",
        "1\n2\n4",
    ],
)
def test_a_table_is_read_in_the_models_units_and_at_its_times(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    np.testing.assert_allclose(read_signals(path, [CURRENT])["current"], [[[1, 2, 4]]])


def test_channels_go_by_name_and_files_are_repeats(tmp_path):
    (path := tmp_path / "table.csv").write_text("time_ms,rate_I_Hz,rate_E_Hz\n0,4,1\n2,5,2\n4,6,3")
    found = read_signals([path, path], [CURRENT, RATE])
    assert list(found) == ["rate"] and found["rate"].tolist() == [[[1, 2, 3], [4, 5, 6]]] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_ms,V (mV)\n0,1\n2,2\n4,4", "is in mV, but the model's current is in 'nA'"),
        ("time,current\n0,1\n0.002,2\n0.004,4", "must cover those times"),
        ("time_ms,current\n0,1\n4,4", "4 ms between two samples"),
        ("time_ms,current\n0,1\n2,2\n0,1\n2,2", "line 4: the time does not increase"),
        ("time_ms,a,b\n0,1,1\n2,2,2\n4,4,4", "time_ms, current_0_nA"),
        ("1\n2\n3\n4", "4 samples and no times"),
    ],
)
def test_a_table_that_does_not_match_is_refused(tmp_path, text, message):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(factory.FactoryError, match=message):
        read_signals(path, [CURRENT])
