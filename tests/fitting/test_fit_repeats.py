"""Repeats that disagree are named, are not averaged, and never leave a fit its good grade."""

import factory
import numpy as np
import pytest
from factory import Sweep
from factory.fitting.task import FitOptions
from factory.fitting.tasks.cell.recipes import read_recipe
from factory.fitting.tasks.current_clamp.task import CurrentClampTask
from factory.fitting.tasks.signals.screening import screen_runs
from factory.fitting.tasks.voltage_clamp.task import VoltageClampTask
from factory.recordings import Recording, as_recording
from hypothesis import given
from hypothesis import strategies as st
from user_models import user_model

DT_MS = 0.2
TIME_MS = DT_MS * np.arange(2000)
IS_ON = (TIME_MS >= 30) & (TIME_MS < 350)
CHARGED = np.diff([np.expm1(-(TIME_MS - t).clip(0) / 8) for t in (30, 350)], axis=0)[0]
STEPS_NA = (-0.1, -0.06, -0.02, 0.04, 0.08)
CAUSES = "two conditions", "lost seal", "wrong currents"


def passive(rest_mv=-70.0, resistance_mohm=150.0, steps_na=STEPS_NA, holding_na=0.0):
    """Return a series of (voltage, current), whose currents are always labelled alike."""
    return [
        (rest_mv + true_na * resistance_mohm * CHARGED, holding_na + stated_na * IS_ON)
        for true_na, stated_na in zip(steps_na, STEPS_NA, strict=True)
    ]


def firing(*counts, width_ms=0.4):
    def voltage_mv(count):
        times_ms = np.linspace(40, 340, count)[:, None]
        bumps = np.exp(-0.5 * ((TIME_MS - times_ms) / width_ms) ** 2).sum(axis=0)
        return -70 + 12 * CHARGED + 90 * bumps

    return [(voltage_mv(count), 0.1 * n * IS_ON) for n, count in enumerate(counts, 1)]


def recording_of(series):
    rng = np.random.default_rng(0)
    return Recording(
        None,
        [
            Sweep(n, DT_MS, mv + rng.normal(0, 0.1, len(mv)), na, name=f"s{n}", protocol="steps")
            for n, (mv, na) in enumerate(series)
        ],
    )


def task_of(series, hold_out=()):
    return CurrentClampTask(
        recording_of(series), read_recipe("passive", {}), FitOptions(hold_out=hold_out)
    )


def verdict_on_a_perfect_model(task):
    return task.grade({target: target.response for target in task.targets})[0]


@pytest.mark.parametrize(
    ("series", "evidence"),
    [
        (passive() + passive(-42, 20), "resting potential"),
        (passive() + passive(-45), "resting potential"),
        (passive() + passive(resistance_mohm=20), "mean response"),
        (passive() + passive(resistance_mohm=20, holding_na=-0.009), "mean response"),
        (passive() + passive(steps_na=STEPS_NA[::-1]), "mean response"),
        (passive()[:1] + passive(0.3, 0)[:1], "resting potential"),  # a mean and its deviation
        (firing(2, 3, 4, 5, 6) + firing(7, 10, 14, 19, 24), "count of spikes"),
        (firing(3, 4, 5, 6, 7) + firing(12, 14, 15, 17, 19), "count of spikes"),  # only as a series
        (firing(4, 5, 6, 7, 8) + firing(4, 5, 6, 7, 8, width_ms=1.2), "width"),
    ],
)
def test_two_states_of_a_cell_are_named_and_not_averaged(series, evidence):
    task = task_of(series)
    assert task.selection.set_aside == task.targets[len(series) // 2 :]
    assert not any(target.repeats_mv for target in task.selection.simulated)
    verdict = verdict_on_a_perfect_model(task)
    assert verdict["grade"] == "bad" and "disagree too much" in verdict["text"]
    assert all(words in verdict["reasons"][0] for words in (evidence, *CAUSES))


@pytest.mark.parametrize(
    "series",
    [
        passive() + passive(-66.5, 170),
        firing(0, 4, 6, 10) + firing(3, 8, 11, 14),
        firing(1, 9, 15, 20, 24) + firing(11, 15, 20, 26, 31),
        passive() + passive(-85, holding_na=-0.1),
    ],
)
def test_ordinary_drift_and_another_holding_current_are_no_disagreement(series):
    selection = task_of(series).selection
    assert not selection.disagreement and not selection.set_aside


@pytest.mark.parametrize("stray", [0, 7, 14])
def test_a_stray_sweep_is_outvoted_and_the_others_are_averaged(stray):
    series = 3 * passive()
    series[stray] = passive(-40)[stray % 5]
    task = task_of(series)
    assert task.selection.set_aside == [task.targets[stray]]
    for target in task.selection.simulated:
        assert (
            target.repeats_mv and max(mv[0] for mv in (target.response, *target.repeats_mv)) < -69
        )
    verdict = verdict_on_a_perfect_model(task)
    assert verdict["grade"] == "rough" and f"averaged: s{stray}." in verdict["reasons"][0]


def test_the_user_may_hold_out_the_first_state():
    task = task_of(passive() + passive(-45), ["0,1,2,3,4"])
    assert (task.selection.held_out, task.selection.fitted) == (task.targets[:5], task.targets[5:])
    assert verdict_on_a_perfect_model(task)["grade"] == "bad"


@pytest.mark.slow
def test_the_repeats_of_real_cells_agree(shared):
    paths = [*shared.glob("neurons/sscx-l5pc/traces/*"), *shared.glob("neurons/incf*/*.csv")]
    assert len(paths) == 10
    for path in paths:
        task = CurrentClampTask(
            factory.read_recording(path), read_recipe("generic", {}), FitOptions()
        )
        assert task.selection.repeated_pairs() and not task.selection.disagreement, path


@pytest.mark.slow
def test_a_fit_after_a_lost_seal_is_of_the_healthy_cell_and_is_not_good(tmp_path):
    recording = recording_of(passive() + passive(-42, 20))
    prior = read_recipe("passive", {}).parameters["e_leak"]
    fit = factory.fit(recording, tmp_path, recipe="passive", evaluations=400, workers=1)
    assert fit.verdict["grade"] == "bad" and fit.values["e_leak"] == pytest.approx(-70, abs=0.3)
    assert [fit.parameters["e_leak"][end] for end in ("low", "high")] == [prior.low, prior.high]
    assert [sweep["role"] for sweep in fit.sweeps[5:]] == ["set aside"] * 5
    page = (tmp_path / "report.html").read_text()
    assert "lost seal" in page and "Sweeps set aside" in page


@pytest.mark.parametrize(
    ("holding_na", "gain", "early_gain", "evidence"),
    [
        (-0.06, 1.15, 0.85, None),
        (-0.6, 1, 1, "holding current"),
        (-0.02, 0.4, 1, "mean response"),
        (-0.02, -1, 1, "mean response"),
        (-0.02, 1, 0, "soon after each step"),
    ],
)
def test_repeats_in_voltage_clamp(holding_na, gain, early_gain, evidence):
    steps_mv = np.arange(20, 70, 10)[:, None] * IS_ON
    inward = -0.1 * np.exp(-((TIME_MS - 33) ** 2) / 4)
    first_na = -0.02 + steps_mv * (0.01 + inward)
    second_na = holding_na + steps_mv * (0.01 * gain + early_gain * inward)
    current_na = np.vstack([first_na, second_na])
    current_na += np.random.default_rng(0).normal(0, 0.005, current_na.shape)
    arrays = {"command": -80 + np.tile(steps_mv, (2, 1)), "current": current_na, "dt": DT_MS}
    recipe = read_recipe("passive", {"stimulus.clamp": "voltage"})
    task = VoltageClampTask(as_recording(arrays, clamp="voltage"), recipe, FitOptions())
    verdict = verdict_on_a_perfect_model(task)
    if evidence is None:
        assert verdict["grade"] == "good" and len(task.selection.fitted) == 8
    else:
        assert verdict["grade"] == "bad" and evidence in verdict["reasons"][0]
        assert task.selection.set_aside == task.targets[5:] and len(task.selection.fitted) == 4


WAVE = np.sin(np.arange(200) / 10)
SIGNAL = factory.Signal("x", "V", ("0",), samples=200, dt_ms=1)


def screened(runs, simulated=(WAVE, WAVE)):
    model = [{"x": np.array(simulated)[:, None]}]
    kept, disagreement = screen_runs((SIGNAL,), {"x": np.array(runs)[:, None]}, model)
    return kept["x"][:, 0], disagreement


@given(st.integers(2, 12), st.floats(0, 5), st.integers(0, 1000))
def test_noise_is_no_disagreement_between_the_repeats_of_a_signal(count, noise, seed):
    runs = WAVE + np.random.default_rng(seed).normal(0, noise, (count, 200))
    kept, disagreement = screened(runs)
    assert len(kept) == count and not disagreement


def test_repeats_of_a_signal_may_differ_as_much_as_the_models_runs_do():
    assert screened([WAVE, 2 * WAVE])[1].is_divided
    assert not screened([WAVE, 2 * WAVE], simulated=[WAVE, 1.8 * WAVE])[1]


def test_a_stray_repeat_of_a_signal_is_left_out():
    kept, disagreement = screened([-WAVE, *[WAVE] * 5])
    assert (kept == WAVE).all() and len(kept) == 5
    assert (disagreement.set_aside, disagreement.is_divided) == (["repeat 1"], False)


@pytest.mark.slow
def test_a_users_model_is_not_fitted_to_the_mean_of_two_conditions(tmp_path):
    code = "def simulate(p, rng):\n    return {'x': p['a'] * np.sin(np.arange(200) / 10)}"
    recipe, runs = user_model(tmp_path, code), np.outer([0.2, 0.2, 0.8, 0.8], WAVE)
    fit = factory.fit(runs, tmp_path / "fit", recipe=recipe, evaluations=200, workers=1)
    assert fit.values["a"] == pytest.approx(0.2, abs=0.01) and fit.verdict["grade"] == "bad"
    assert all(words in fit.verdict["reasons"][0] for words in CAUSES)
