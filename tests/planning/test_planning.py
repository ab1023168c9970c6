"""`factory sensitivity`."""

import json
import shlex

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.recipe.source import parse_assignments
from factory.signals.noise import SLOW_NOISE_MS
from harness import refusal, run
from quick_fits import QUICK, write_circuit
from user_models import LINEAR, SLOPES, user_model


def least_errors(slopes, noise, dt_ms):
    """By generalised least squares. The slopes are by the labels, whose prior's variance is 1/3."""
    lags_ms = dt_ms * np.abs(np.subtract.outer(*2 * [np.arange(len(slopes))]))
    covariance = noise**2 * (np.eye(len(slopes)) + np.exp(-lags_ms / SLOW_NOISE_MS)) / 2
    information = slopes.T @ np.linalg.solve(covariance, slopes)
    return np.sqrt(np.diag(np.linalg.inv(information + 3 * np.eye(len(information)))))


def test_a_linear_model_has_the_errors_of_least_squares(tmp_path):
    recipe = user_model(tmp_path, LINEAR, "abcd")
    found = factory.sensitivity(recipe, noise=0.2, points=2, workers=1)
    expected = least_errors(np.column_stack([SLOPES / 2, 0 * SLOPES[:, 0]]), 0.2, 1.0)
    np.testing.assert_allclose(found.table()["error"], expected, rtol=0.1)
    assert found.table()["undetermined"] == [False, False, False, True]
    assert found.combinations[-1]["text"] == "1.00 d" and not found.additions

    unreported = {"parameters.b.report": False}  # which makes a no better known
    fewer = factory.sensitivity(recipe, overrides=unreported, noise=0.2, points=2, workers=1)
    assert list(fewer.parameters) == list("acd") and fewer.parameters["a"] == found.parameters["a"]
    with pytest.raises(FactoryError, match="`noise=`, in V"):
        factory.sensitivity(recipe)


@pytest.mark.slow
def test_an_addition_gives_what_the_recipe_with_it_gives(tmp_path):
    keys, options = {"accept.spikes": [], "record.downsample": 5}, {"points": 4, "noise": 1}
    found = factory.sensitivity("hh-4e", overrides=keys, **options)
    (site,) = (each for each in found.additions if each["kind"] == "site")
    with_site = keys | {"record.sites": ["soma", site["name"]]}
    again = factory.sensitivity("hh-4e", overrides=with_site, **options)
    assert again.error == pytest.approx(site["error"], rel=1e-3) and again.error < found.error

    found.write_stimulus(tmp_path / "next.csv")
    both = keys | {"stimulus": [{"kind": "chirp", "scale": 0.3}, {"file": tmp_path / "next.csv"}]}
    best = next(each for each in found.additions if each["kind"] == "stimulus")
    again = factory.sensitivity("hh-4e", overrides=both, **options)
    assert again.error == pytest.approx(best["error"], rel=0.15) and again.error < found.error


@pytest.mark.slow
def test_an_optimised_stimulus_keeps_its_limits_and_beats_the_usual_ones(tmp_path):
    flags = "--optimise", "--evaluations=160", "--most-current=0.4", "--duration=60", "--points=8"
    outputs = "--stimulus", tmp_path / "best.csv", "-o", tmp_path / "plot.png", "--json"
    result = run("sensitivity", "hh-4e", *flags, *outputs, check=True)
    found, to_play = json.loads(result.stdout), shlex.split(result.stderr.rpartition("with: ")[2])
    with factory.Simulator("hh-4e", overrides=parse_assignments(to_play[1::2], "")) as simulator:
        assert np.ptp(simulator.signals["voltage"].time_ms) == pytest.approx(60, abs=0.05)
    assert next(a["name"] for a in found["additions"] if a["kind"] == "stimulus") == "optimised"
    time_ms, current_na = np.loadtxt(tmp_path / "best.csv", delimiter=",", skiprows=1).T
    assert 0.2 < np.abs(current_na).max() <= 0.4 and np.ptp(time_ms[current_na != 0]) <= 60
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_fit_is_told_the_sweep_on_which_its_models_differ_most(tmp_path):
    """A passive cell is linear, so their difference grows with the current."""
    fit = factory.fit(write_circuit(tmp_path / "cell.csv"), tmp_path / "fit", workers=1, **QUICK)
    found = factory.sensitivity(fit, most_current=1, duration=200)
    by_name = {sweep["name"]: sweep["disagreement_mv"] for sweep in found.sweeps}
    assert by_name["step to 1 nA"] > by_name["step to 0.5 nA"] > by_name["step to 0.2 nA"] > 0
    with factory.Simulator(fit) as simulator:
        members = dict(zip(fit.ensemble["names"], np.array(fit.ensemble["values"]).T, strict=True))
        currents = [found.stimulus.values] * len(fit.ensemble["values"])
        voltages_mv = np.array(simulator.respond(members, currents, found.stimulus.dt_ms))
    spread_mv = np.sqrt(voltages_mv.var(axis=0).mean())
    assert 0.6 * spread_mv < found.sweeps[0]["disagreement_mv"] <= spread_mv


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["hh-4e", "--duration=1e9"], "--duration"),
        (["hh-4e", "--noise=-1"], "--noise"),
        (["hh-4e", "--stimulus=next.txt"], "must end in .csv"),
        (["hh-4e", "--points=2", "--set=stimulus.scale=0.001"], "rows of the prior are accepted"),
        (["voltage-clamp", "--optimise"], "current clamp"),
    ],
)
def test_what_cannot_be_studied_is_refused(flags, message):
    assert message in refusal("sensitivity", *flags)
