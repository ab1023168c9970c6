"""Covered or flagged; and what training for real recordings adds."""

import shutil

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.learn.diagnostics.flags import breaks_a_rule
from factory.learn.noise import RecordingNoise, _interpolated
from factory.learn.settings import check_settings
from factory.models import spike_bounds
from factory.signals.stimuli import Waveform
from scipy.interpolate import CubicSpline
from stored_runs import as_version_1
from user_models import LINEAR, user_model


def larger_soma(factor):
    return {"targets": "soma.L", "mode": "scale", "low": factor, "high": factor, "base": factor}


def test_the_stored_voltage_shows_which_rows_the_recipe_rejects(small_dataset):
    data = factory.Dataset(small_dataset)
    bounds = spike_bounds(data.header.recipe, data.signals["voltage"])
    broken = breaks_a_rule(bounds, data.signal("voltage"), 0.0)
    assert broken.any() and broken.tolist() == (data.status() == factory.Status.REJECTED).tolist()


def test_a_rig_adds_a_bridge_error_a_delay_and_a_drift():
    signal = factory.Signal("voltage", "mV", ("soma", "dend"), 4000, 0.01, kind="spiking")
    step = Waveform(np.repeat([0.0, 0.5, 0.0, 0.0], 1000), 0.01)
    settings = check_settings({"noise": 1e-9}).with_a_rig("mV")
    voltage_mv, noise = (
        np.zeros((2000, 2, 4000), np.float32),
        RecordingNoise(signal, settings, [step]),
    )
    for seed, batch in enumerate(np.split(voltage_mv, 50)):
        noise.add_to(batch, [seed])
    drift_mv = voltage_mv[:, :, -1] - voltage_mv[:, :, 0]
    assert voltage_mv[:, 1].mean(axis=1).std() == pytest.approx(2, rel=0.05)
    assert drift_mv.std() == pytest.approx(1, rel=0.05)
    level_mv = voltage_mv - voltage_mv[:, :, :1] - drift_mv[:, :, None] * np.linspace(0, 1, 4000)
    bridge_mohm = level_mv[:, :, 1900] / 0.5
    assert bridge_mohm.std(axis=0) == pytest.approx([2, 0], abs=0.1)
    # A four-pole Bessel filter delays by 0.336 of its cut-off's period, and a pipette by its time.
    delays_ms = 0.01 * (1 - level_mv[:, 0, 1000:1900] / level_mv[:, 0, 1900:1901]).sum(axis=1)
    assert delays_ms.max() == pytest.approx(0.336 / 2 + 0.05, rel=0.05)


def test_a_rigs_noise_has_the_stated_size_and_many_colours():
    signal = factory.Signal("voltage", "mV", ("soma",), 20_000, 0.02, kind="spiking")
    voltage_mv = np.zeros((600, 1, 20_000), np.float32)
    settings = check_settings({"offset": 1e-9}).with_a_rig("mV")
    RecordingNoise(signal, settings, []).add_to(voltage_mv, [0])
    sizes_mv = np.sqrt(np.mean(voltage_mv**2, axis=2))
    assert np.quantile(sizes_mv**2, [0.25, 0.5, 0.75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.06)
    steps = np.diff(voltage_mv).std(axis=2) / sizes_mv  # which is √2 for white noise
    assert steps.max() > 1.35 and steps.min() < 0.1


def test_a_signal_of_no_pipette_has_no_rig(tmp_path):
    data = factory.generate_dataset(
        user_model(tmp_path, LINEAR, "abc"), 40, tmp_path / "d", workers=1
    )
    with pytest.raises(FactoryError, match="membrane potential or a clamp's current"):
        factory.train(data, tmp_path / "run", for_recordings=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flags")
    factory.generate_dataset("hh-7", 10_000, folder / "data", audit=0)
    return factory.load_run(factory.train(folder / "data", folder / "run", epochs=15))


def traces(folder, overrides=None, rows=80):
    data = factory.generate_dataset("hh-7", rows, folder, overrides=overrides, seed=1, audit=0)
    return data.signal("voltage", data.accepted())


@pytest.mark.slow
def test_ordinary_rows_are_seldom_flagged(run, tmp_path):
    found = run.predict(traces(tmp_path, rows=500))
    assert np.mean([bool(set(own) - {"outside"}) for own in found.reasons]) <= 0.02
    # Some true values lie so near an end of their prior that their estimates reach it.
    assert np.mean(["outside" in own for own in found.reasons]) <= 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{"cell.celsius": 34}, *({"parameters.size": larger_soma(f)} for f in (1.2, 1.05))]
)
def test_a_cooler_or_larger_cell_is_flagged(run, tmp_path, change):
    voltage_mv = traces(tmp_path, change)
    found = run.predict(voltage_mv)
    assert found.unlike_training.mean() >= 0.85
    assert np.mean(["misfit" in own for own in found.reasons]) >= 0.5
    assert not any("misfit" in own for own in run.predict(voltage_mv, resimulate=False).reasons)


@pytest.mark.slow
@pytest.mark.parametrize(("also_for_recordings", "noise_mv"), [(False, 0.1), (False, 1), (True, 2)])
def test_noise_that_training_lacked_is_flagged(run, tmp_path, also_for_recordings, noise_mv):
    voltage_mv = traces(tmp_path / "data", rows=20)
    voltage_mv += np.random.default_rng(0).normal(0, noise_mv, voltage_mv.shape)
    found = factory.predict(run if also_for_recordings else only_clean(run, tmp_path), voltage_mv)
    assert all("noisy" in own for own in found.reasons)
    assert "noisy" in found.table()["reasons"][0]
    assert (found.low == [prior.low for prior in run.priors]).all()
    assert (found.high == [prior.high for prior in run.priors]).all()


def only_clean(run, folder):
    copy = shutil.copytree(run.folder, folder / "clean")
    return factory.train(run.folder.parent / "data", copy, epochs=15, for_recordings=False)


@pytest.mark.slow
@pytest.mark.parametrize("noise_mv", [0.05, 0.2, 1])
def test_a_default_run_answers_noisy_traces(run, tmp_path, noise_mv):
    data = factory.generate_dataset("hh-7", 250, tmp_path, seed=1, audit=0)
    voltage_mv, true = data.signal("voltage", data.accepted()), data.parameters(data.accepted())
    voltage_mv += np.random.default_rng(0).normal(0, noise_mv, voltage_mv.shape)
    found = run.predict(voltage_mv, resimulate=False)
    assert found.as_recording.all() and found.unlike_training.mean() < 0.1
    assert np.mean((found.low <= true) & (true <= found.high)) >= 0.85
    widths = (found.high - found.low) / [prior.high - prior.low for prior in run.priors]
    assert noise_mv > 0.2 or np.median(widths) < 0.5


@pytest.mark.slow
def test_a_silent_trace_is_flagged_by_runs_of_either_version(run, small_dataset, tmp_path):
    data = factory.Dataset(small_dataset)
    silent_mv = data.signal("voltage", data.summary("spike_count")[:, 0] == 0)[:1]
    as_version_1(older := shutil.copytree(run.folder, tmp_path / "older"))
    for each in (run, older):
        found = factory.predict(each, silent_mv)
        assert found.unlike_training.all() and "rejected" in found.reasons[0]
    with pytest.raises(FactoryError, match="no limit on the misfit"):
        factory.predict(older, silent_mv, resimulate=True)


@pytest.mark.slow
def test_a_default_run_covers_what_a_rig_adds(run, tmp_path):
    """The bridge error and the filter are a simulated electrode's, and not the training's."""
    electrode = {"electrode": {"bridge": 1.5, "tau": 0.03}}
    data = factory.generate_dataset(
        "hh-7", 150, tmp_path / "d", overrides=electrode, seed=1, audit=0
    )
    voltage_mv, true = data.signal("voltage", data.accepted()), data.parameters(data.accepted())
    voltage_mv += 1 + np.random.default_rng(0).normal(0, 0.3, voltage_mv.shape)
    found = run.predict(voltage_mv)
    assert np.mean((found.low <= true) & (true <= found.high)) > 0.8
    assert found.unlike_training.mean() < 0.1


@pytest.mark.slow
def test_a_recording_at_10_khz_is_answered_and_a_slower_one_flagged(run):
    with factory.Simulator("hh-7", overrides={"record.window": [0, 340]}) as simulator:
        true = simulator.sample(150, seed=1)
        voltage_mv = simulator(true)["voltage"]
    fires = voltage_mv.max(axis=(1, 2)) > 20
    true, voltage_mv = true[fires], voltage_mv[fires]
    voltage_mv += np.random.default_rng(0).normal(0, 0.2, voltage_mv.shape)
    found = run.predict(voltage_mv[:, :, ::5], dt=0.1, resimulate=False)
    assert np.mean((found.low <= true) & (true <= found.high)) >= 0.85
    assert found.unlike_training.mean() < 0.1
    assert run.predict(voltage_mv[0, :, ::10], dt=0.2).reasons[0][-1] == "protocol"


def test_a_rig_interpolates_as_a_recording_is_interpolated():
    time = np.arange(1003)
    voltage_mv = -70 + 100 * np.exp(-(((time - 500) / 6) ** 2))
    expected_mv = CubicSpline(time[::5], voltage_mv[::5])(time)
    assert np.abs(expected_mv - voltage_mv).max() > 1
    np.testing.assert_allclose(
        _interpolated(voltage_mv[None, None], 5)[0, 0], expected_mv, atol=0.1
    )


@pytest.mark.slow
def test_an_unreported_parameter_is_varied_and_not_learned(tmp_path):
    recipe, overrides = user_model(tmp_path, LINEAR, "abcd"), {"parameters.b.report": False}
    data = factory.generate_dataset(recipe, 3000, tmp_path / "data", overrides=overrides)
    assert data.parameters()[:, 1].std() > 0.25
    trained = factory.train(data, tmp_path / "run", epochs=5, width=16, batch=32)
    found = factory.predict(trained, data)
    assert found.names == list("acd")
    assert np.corrcoef(found.estimate[:, 1], data.parameters()[:, 2])[0, 1] > 0.95
    assert factory.evaluate(trained, resimulate=True)["resimulation"]["failed"] == 0
