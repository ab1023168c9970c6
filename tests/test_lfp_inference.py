import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.learn.run import weights_path
from test_brunel import SMALL

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    overrides = SMALL | {"duration": 600, "parameters.eta.low": 1.2}
    return factory.generate_dataset(
        "brunel", 500, tmp_path_factory.mktemp("lfp"), overrides=overrides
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
