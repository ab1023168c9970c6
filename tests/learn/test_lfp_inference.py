import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.learn.run import weights_path
from small_circuit import SMALL

pytestmark = pytest.mark.slow

BRIEF = SMALL | {"duration": 600, "parameters.eta.low": 1.2}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return factory.generate_dataset(
        "brunel-box", 500, tmp_path_factory.mktemp("lfp"), overrides=BRIEF
    )


@pytest.fixture(scope="module")
def trained(dataset, tmp_path_factory):
    return factory.train(
        dataset.folder, tmp_path_factory.mktemp("run"), epochs=20, width=32, batch=32
    )


def test_the_default_learns_and_reports_activity(trained):
    metrics = factory.evaluate(trained)
    assert all(found["rms"] < 0.8 * found["guess_rms"] for found in metrics["parameters"].values())
    assert metrics["resimulation"]["units"] == "dB" and metrics["resimulation"]["median_rms"] < 8
    page = (trained / "report.html").read_text()
    assert all(f'alt="{name}"' in page for name in ("Spectra", "Spikes", "Activity"))


def reasons_for(run, overrides):
    with factory.Simulator("brunel-box", overrides=BRIEF | overrides, workers=1) as simulator:
        return factory.predict(run, simulator(simulator.sample(30, seed=1))).reasons


def test_a_shorter_delay_is_flagged_and_the_usual_circuit_is_not(tmp_path):
    """Under strong drive and inhibition, where even a small network has a rhythm."""
    box = {"eta": (3, 4), "g": (7, 8), "J": (0.3, 0.4)}
    keys = {"duration": 800} | {
        f"parameters.{name}.{key}": value
        for name, (low, high) in box.items()
        for key, value in (("low", low), ("high", high), ("base", low))
    }
    factory.generate_dataset(
        "brunel-box", 150, tmp_path / "data", overrides=BRIEF | keys, workers=1
    )
    run = factory.train(tmp_path / "data", tmp_path / "run", epochs=1, width=8)
    faster, usual = (
        sum("pace" in reasons for reasons in reasons_for(run, keys | {"network.delay": delay_ms}))
        for delay_ms in (1.1, 1.5)
    )
    assert usual <= 4 and faster >= 22


def test_a_weight_beyond_the_prior_is_flagged(trained):
    beyond = reasons_for(
        trained, {"parameters.g.low": 11, "parameters.g.high": 12, "parameters.g.base": 11}
    )
    assert sum("outside" in reasons for reasons in beyond) >= 18


def test_a_run_that_made_no_use_of_the_kernels_still_predicts(dataset, tmp_path, monkeypatch):
    """As earlier releases trained them."""
    from factory.learn.architectures import default

    with monkeypatch.context() as earlier:
        earlier.setitem(default.ENCODERS, "ongoing", default.ENCODERS["ongoing"][-1:])
        earlier.setattr("factory.learn.training.calibration.fit_pace", lambda *_: None)
        run = factory.train(dataset.folder, tmp_path, epochs=1, width=8)
        before = factory.predict(run, dataset.folder).estimate
    assert "edges" in np.load(run / "encoder.npz")
    np.testing.assert_array_equal(factory.predict(run, dataset.folder).estimate, before)


def test_single_windows_are_classified(dataset, tmp_path):
    run = factory.train(dataset.folder, tmp_path, network="windows", epochs=8, width=16, batch=16)
    found = factory.evaluate(run, resimulate=False)["classes"]
    assert np.sum(found["g"]["confusion"]) == 4 * len(dataset.accepted("test"))
    assert min(found["g"]["accuracy"], found["J"]["accuracy"]) > 0.35  # chance is 0.14


def test_the_spectral_network_has_the_published_number_of_weights(dataset, tmp_path):
    run = factory.train(dataset.folder, tmp_path, network="spectral", epochs=1)
    assert sum(array.size for array in np.load(weights_path(run, 0)).values()) == 60_064


def test_the_classifier_learns_and_counts_every_window_of_the_test_rows(dataset, tmp_path):
    run = factory.train(dataset.folder, tmp_path, network="classifier", epochs=6, width=4, batch=16)
    metrics = factory.evaluate(run)
    assert metrics["parameters"]["J"]["rms"] < 0.8 * metrics["parameters"]["J"]["guess_rms"]
    counts = np.array(metrics["classes"]["g"]["confusion"])
    classes = np.rint((dataset.parameters(dataset.accepted("test"))[:, 1] - 3.5) / 4.5 * 7)
    assert (
        counts.sum(axis=1).tolist() == (2 * np.bincount(classes.astype(int), minlength=8)).tolist()
    )


def write_nwb(path, microvolts):
    from datetime import UTC, datetime

    import pynwb

    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    shank = file.create_electrode_group("shank", "test", "cortex", file.create_device(name="probe"))
    for _ in microvolts.T:
        file.add_electrode(group=shank, location="cortex")
    electrodes = file.create_electrode_table_region(list(range(microvolts.shape[1])), "all")
    keys = {"electrodes": electrodes, "rate": 1000.0, "conversion": 1e-6}
    file.add_acquisition(pynwb.ecephys.ElectricalSeries(name="lfp", data=microvolts, **keys))
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)


def test_a_recording_gives_the_estimates_of_its_rows(trained, dataset, tmp_path):
    """Two rows in turn, without their means, upside down on the probe, with a spare channel."""
    rows = dataset.accepted()[:2]
    traces = dataset.signal("lfp", rows).astype(float)
    microvolts = 1000 * np.hstack(traces - traces.mean(axis=2, keepdims=True))[::-1].T
    table = np.column_stack([microvolts, np.zeros(len(microvolts))])
    write_nwb(tmp_path / "lfp.nwb", table)
    header = ",".join(["time (s)", *(f"E{number} (uV)" for number in range(7))])
    timed = np.column_stack([np.arange(len(table)) / 1000, table])
    np.savetxt(tmp_path / "lfp.csv", timed, delimiter=",", header=header, comments="")
    expected = factory.predict(trained, dataset.folder).estimate[rows]
    for name in ("lfp.nwb", "lfp.csv"):
        found = factory.predict(trained, tmp_path / name, channels=[5, 4, 3, 2, 1, 0])
        np.testing.assert_allclose(found.estimate, expected, rtol=1e-3)
    np.testing.assert_allclose(factory.predict(trained, traces).estimate, expected, rtol=1e-3)
    with pytest.raises(FactoryError, match="gives 7 channels, but the network takes 6"):
        factory.predict(trained, tmp_path / "lfp.csv")
    np.save(tmp_path / "short.npy", microvolts[:200] - 60)
    with pytest.raises(FactoryError, match="units are unknown"):  # and not taken for a cell's mV
        factory.predict(trained, tmp_path / "short.npy", dt=1)
    with pytest.raises(FactoryError, match="too short"):
        factory.predict(trained, tmp_path / "short.npy", dt=1, units="uV")
