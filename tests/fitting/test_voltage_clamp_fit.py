"""Fitting voltage-clamp sweeps, and learning from them, where the truth is known."""

import json
import subprocess
import sys

import factory
import numpy as np
import pytest
from factory.fitting.task import FitOptions
from factory.fitting.tasks.cell.recipes import read_recipe
from factory.fitting.tasks.voltage_clamp.amplifier import Amplifier
from factory.fitting.tasks.voltage_clamp.report import step_currents
from factory.fitting.tasks.voltage_clamp.scores import (
    combine_clamped,
    judge_clamped,
    score_clamped,
)
from factory.fitting.tasks.voltage_clamp.targets import VClampTarget, named_by_test_steps
from factory.fitting.tasks.voltage_clamp.task import VoltageClampTask
from factory.recordings import as_recording
from harness import refusal, run
from quick_fits import run_exported
from scipy import signal

CELL = """
create soma, dend
soma { L = 20  diam = 20  insert hh }
dend { L = 200  diam = 2  nseg = 5  insert pas  g_pas = 1e-4  e_pas = -65 }
connect dend(0), soma(1)
forall Ra = 100
"""
TRUTH = {"gna": 0.07, "gk": 0.021, "gl": 0.0005, "cm": 1.3, "series_resistance": 7.0}
STEPS_MV = np.arange(-100, 41, 10)
# Held at -80 mV, with steps from 5 to 30 ms, at 20 kHz. The amplifier adds 10 pA of noise.
RECORD = f"""
import sys, numpy
from neuron import h
h.load_file("stdrun.hoc")
h.load_file(sys.argv[1])
truth = {TRUTH}
h.soma.gnabar_hh, h.soma.gkbar_hh, h.soma.gl_hh = truth["gna"], truth["gk"], truth["gl"]
h.soma.cm = h.dend.cm = truth["cm"]
clamp = h.SEClamp(h.soma(0.5))
clamp.rs, clamp.dur1, clamp.dur2, clamp.dur3 = truth["series_resistance"], 205, 25, 99
clamp.amp1 = clamp.amp3 = -80
current, time = h.Vector().record(clamp._ref_i), 0.05 * numpy.arange(800)
columns, rng = {{"time (ms)": time}}, numpy.random.default_rng(0)
for number, clamp.amp2 in enumerate({STEPS_MV.tolist()}):
    h.finitialize(-65)
    h.continuerun(240)
    columns[f"V{{number}} (mV)"] = numpy.where((time > 4.99) & (time < 29.99), clamp.amp2, -80)
    columns[f"I{{number}} (pA)"] = 1000 * numpy.array(current)[8000:9600:2] + rng.normal(0, 10, 800)
numpy.savetxt(sys.argv[2], numpy.transpose([*columns.values()]), "%.6g", ",",
              header=",".join(columns), comments="")
"""
RECIPE = """
settle = 100
cell.path = "cell.hoc"
stimulus.clamp = "voltage"
[parameters]
gna = { targets = "soma.hh.gnabar", low = 0.02, high = 0.5, prior = "log-uniform" }
gk = { targets = "soma.hh.gkbar", low = 0.005, high = 0.15, prior = "log-uniform" }
gl = { targets = "soma.hh.gl", low = 0.00005, high = 0.002, prior = "log-uniform" }
cm = { targets = "all.cm", low = 0.5, high = 3 }
"""


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clamped")
    (folder / "cell.hoc").write_text(CELL)
    (folder / "recipe.toml").write_text(RECIPE)
    subprocess.run(
        [sys.executable, "-c", RECORD, folder / "cell.hoc", folder / "iv.csv"], check=True
    )
    return folder / "iv.csv"


@pytest.fixture(scope="module")
def fitted(family):
    return factory.fit(
        family, family.with_name("fit"), recipe=family.with_name("recipe.toml"),
        hold_out="-90mV,-40mV,0mV,+40mV", evaluations=3000, workers=1,
    )  # fmt: skip


@pytest.mark.slow
def test_conductances_and_the_series_resistance_are_recovered(fitted):
    for name, true in TRUTH.items():
        found = fitted.parameters[name]
        assert found["value"] == pytest.approx(true, rel=0.02)
        assert found["low"] < true < found["high"] < 2 * found["low"]
    held_out = [sweep["step_mv"] for sweep in fitted.sweeps if sweep["role"] == "held out"]
    assert held_out == [-90, -40, 0, 40]
    scores = fitted.scores["held_out"]
    assert 0.009 < scores["current_na"] < 0.011 and scores["response_na"] > 2
    assert fitted.verdict["grade"] == "good" and fitted.export["agrees"]
    assert "I-V curves" in (fitted.folder / "report.html").read_text()


@pytest.mark.slow
def test_the_fit_and_its_export_predict_a_sweep_that_was_held_out(fitted, family, tmp_path):
    sweep = factory.read_recording(family, clamp="voltage")[6]
    flags = "--holding=-80", "--step=40", "--start=5", "--stop=30", "--duration=40"
    overrides = {"stimulus.file": family, "stimulus.sweep": 6}
    simulated_na = factory.simulate(fitted, overrides=overrides)["current"].values[0]
    assert sweep.current_na.min() < -1
    for model_na in (run_exported(fitted, tmp_path, *flags), simulated_na):
        assert np.sqrt(np.mean((model_na[::2] - sweep.current_na) ** 2)) < 0.015
    # The same cell, unclamped
    step = {"kind": "step", "amplitude": 0.3, "start": 5}
    assert (
        factory.simulate(fitted, overrides={"stimulus": step, "duration": 20})[
            "voltage"
        ].values.max()
        > 0
    )


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_model_without_the_cells_channels_is_called_bad(family, tmp_path):
    flags = family, "-o", tmp_path / "fit", "--recipe=passive", "--evaluations=600", "--workers=1"
    assert "stimulus.clamp" in refusal("fit", *flags)
    result = run("fit", *flags, "--set=stimulus.clamp=voltage", check=True)
    assert "does not describe this cell" in result.stdout
    parameters = factory.load_fit(tmp_path / "fit").parameters
    assert "series_resistance" in parameters and "bridge" not in parameters


def circuit(bessel_khz=None, early=0):
    """10 MΩ before 500 MΩ and 33 pF: the closed form at 1 MHz, filtered, and kept at 20 kHz."""
    time_ms, steps_mv = 0.001 * np.arange(40_000), np.array([[-20], [-10], [10]])
    tau_ms, current_na = 0.033 * 10 * 500 / 510, 0
    for start_ms, sign in ((5, 1), (25, -1)):
        since_ms = (time_ms - start_ms).clip(0)
        conductance_us = 1 / 510 + (1 / 10 - 1 / 510) * np.exp(-since_ms / tau_ms)
        current_na += sign * steps_mv * (since_ms > 1e-6) * conductance_us
    if bessel_khz:
        sections = signal.bessel(4, bessel_khz, norm="mag", output="sos", fs=1000)
        current_na = signal.sosfilt(sections, current_na)
    current_na = current_na[:, ::50] + np.random.default_rng(0).normal(0, 0.002, (3, 800))
    is_on = np.isin(np.arange(800), range(100 + early, 500 + early))
    return {"command": -70 + steps_mv * is_on, "current": current_na, "dt": 0.05}


def test_the_transient_shows_the_amplifiers_lag():
    def lag_ms(**keys):
        sweeps = as_recording(circuit(**keys), clamp="voltage")
        return 0.05 * Amplifier.of(list(map(VClampTarget.whole, sweeps))).lag

    assert (lag_ms(), lag_ms(early=1)) == (0, -0.05)
    assert 0.05 < lag_ms(bessel_khz=1) < 0.34  # which is that filter's whole delay


def test_the_filter_cannot_take_the_cells_time_constant():
    def highest_ms(**prior):
        keys = {f"parameters.electrode_tau.{key}": value for key, value in prior.items()}
        recipe = read_recipe("generic", keys | {"stimulus.clamp": "voltage"})
        task = VoltageClampTask(as_recording(circuit(2), clamp="voltage"), recipe, FitOptions())
        return task.recipe.parameters["electrode_tau"].high

    assert 0.11 < highest_ms() < 0.32  # the filter's time constant, and the cell's
    assert highest_ms(high=0.45) == 0.45


@pytest.mark.slow
def test_a_circuit_is_recovered_through_an_amplifiers_filter(tmp_path):
    (tmp_path / "cell.hoc").write_text("create soma\nsoma { L = 100  diam = 10 / PI  insert pas }")
    parameters = {
        "pf": {"targets": "soma.cm", "low": 10, "high": 100, "factor": 0.1},
        "mohm": {"targets": "soma.pas.g", "low": 100, "high": 1000, "factor": 0.1},
    }
    parameters["mohm"]["mode"] = "reciprocal"
    recipe = {"cell": {"path": str(tmp_path / "cell.hoc"), "v_init": -70}, "settle": 0}
    recipe |= {"stimulus": {"clamp": "voltage"}, "parameters": parameters}
    fit = factory.fit(circuit(2), tmp_path / "fit", recipe=recipe, evaluations=1500, workers=1)
    assert [fit.values["pf"], fit.values["mohm"]] == pytest.approx([33, 500], rel=0.02)
    assert fit.values["series_resistance"] == pytest.approx(10, rel=0.08)
    assert fit.verdict["grade"] == "untested"


def test_a_sweep_is_named_by_its_test_step_and_not_by_its_prepulse():
    commands_mv = np.array([np.repeat([-70, -120, mv, -70], 100) for mv in (-60, -40, 0)])
    arrays = {"command": commands_mv, "current": np.sin(np.arange(1200)).reshape(3, -1), "dt": 0.1}
    targets = named_by_test_steps(
        list(map(VClampTarget.whole, as_recording(arrays, clamp="voltage")))
    )
    assert [target.step for target in targets] == [(-60, "mV"), (-40, "mV"), (0, "mV")]


def family_of(response_na):
    """Steps of 200 ms from -80 mV, under 5 pA of noise."""
    since_ms, rng = 0.1 * np.arange(-200, 2500), np.random.default_rng(0)
    is_on, steps_mv = (since_ms >= 0) & (since_ms < 200), np.array([[0], [30], [60]])
    clean_na = is_on * steps_mv * response_na(since_ms.clip(0))
    arrays = {"command": -80 + is_on * steps_mv, "dt": 0.1}
    arrays["current"] = clean_na + rng.normal(0, 0.005, clean_na.shape)
    return list(map(VClampTarget.whole, as_recording(arrays, clamp="voltage"))), clean_na


def test_a_saturated_current_is_no_evidence_against_a_larger_one():
    targets, true_na = family_of(lambda ms: 0.02)
    recipe = read_recipe("passive", {"stimulus.clamp": "voltage"})

    def task_of(currents_na):
        arrays = {"command": [t.command_mv for t in targets], "current": currents_na, "dt": 0.1}
        return VoltageClampTask(as_recording(arrays, clamp="voltage"), recipe, FitOptions())

    recorded_na = np.array([target.current_na for target in targets])
    for unsaturated_na in (recorded_na, true_na):
        assert task_of(unsaturated_na).targets[0].limits_na == (-np.inf, np.inf)
    task = task_of(recorded_na.clip(max=0.8))
    assert task.grade(dict(zip(task.targets, true_na, strict=True)))[0]["grade"] == "untested"
    strongest_na = task.selection.simulated[2].current_na
    assert not task.objective().residuals(2, np.where(strongest_na == 0.8, 5, strongest_na)).any()


def test_a_brief_current_that_the_model_lacks_is_not_lost_in_a_long_step():
    targets, right_na = family_of(lambda ms: 0.02 - 0.03 * np.exp(-((ms - 2) ** 2)))
    _, without_na = family_of(lambda ms: 0.02)

    def grade(model_na):
        scores = combine_clamped(list(map(score_clamped, targets, model_na)))
        return judge_clamped(scores, scores, None, True)["grade"]

    assert [grade(i) for i in (right_na, 1.2 * right_na, without_na)] == ["good", "rough", "bad"]
    wrong = combine_clamped(list(map(score_clamped, targets, without_na)))
    assert judge_clamped(wrong, wrong, wrong, True)["grade"] == "bad"  # repeats are no excuse
    targets = named_by_test_steps(targets)
    steps = step_currents(dict(zip(targets, without_na, strict=True)))
    assert [target.step[0] for target in steps] == [-80, -50, -20]
    np.testing.assert_allclose(steps[targets[2]][0], [-0.6, 1.2], atol=0.02)
    np.testing.assert_allclose(steps[targets[1]][1], [0.6, 0.6], atol=0.002)


@pytest.mark.slow
def test_a_network_reads_the_parameters_from_a_noisy_recording(tmp_path):
    data, folder, path = tmp_path / "data", tmp_path / "run", tmp_path / "cell.npz"
    dataset = factory.generate_dataset("voltage-clamp", 1500, data, workers=1, audit=3)
    assert list(dataset.signals) == ["current"] and dataset.metadata["audit"]["passed"]
    factory.train(data, folder, epochs=12, noise=0.02)
    unseen = dataset.accepted("test")
    true, estimates = dataset.parameters(unseen), factory.predict(folder, data).estimate[unseen]
    # Guessing the mean would be off by the standard deviation.
    assert (np.sqrt(np.mean((estimates - true) ** 2, axis=0)) < 0.25 * true.std(axis=0)).all()

    truth, commands_mv = [9, 700, 8, 0.4], np.full((4, 1600), -80.0)
    commands_mv[:, 80:1280] = [[20], [-10], [-30], [-100]]
    with factory.Simulator("voltage-clamp", workers=1) as simulator:
        currents_na = np.array(simulator.respond(truth, commands_mv, 0.025))[:, 0]
    currents_na += np.random.default_rng(0).normal(0, 0.01, currents_na.shape)
    np.savez(path, command_mV=commands_mv + 10, I_nA=currents_na, dt_ms=0.025)
    assert "command differs" in refusal("predict", folder, path, "--sweeps=3,2,0")
    flags = "--junction-potential=10", "--refine", "--test-sweeps=1", "--json"
    result = json.loads(run("predict", folder, path, *flags, check=True).stdout)
    np.testing.assert_allclose(result["rows"][0]["estimate"], truth, rtol=0.01)
    assert result["rows"][0]["source"] == "sweeps 3, 2, 0" and result["tests"][0]["rms"] < 0.012
