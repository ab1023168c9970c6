import factory
import h5py
import numpy as np
import pytest
import scipy.stats
from brian_neuron import recurrent, replay
from factory.engines.point_neurons import drive_neuron, poisson_trains
from factory.models import load_recipe, prepare_model
from factory.signals.imaging import Imaging
from factory.signals.trains import Trains

FIXED = {"parameters.w_e": {"low": 15, "high": 15}}

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:brian2", "ignore::DeprecationWarning:pyparsing"
)


def model(preset, overrides):
    return prepare_model(load_recipe(preset, overrides), "auto")


@pytest.mark.parametrize(("kind", "weight_ns"), [("adex", 0.6), ("izhikevich", 1.2)])
def test_the_neuron_matches_brian(kind, weight_ns):
    drawn = poisson_trains(np.full(100, 8), 5000, 1)
    inputs = Trains.of_arrays((np.unique(drawn[i]) for i in range(100)), 0.1)
    weights_ns = (weight_ns * np.where(np.arange(100) < 80, 1, -4)).astype(np.float32)
    ours, fired = drive_neuron(kind, inputs, weights_ns, 5000)
    assert len(fired) >= 3
    np.testing.assert_allclose(
        ours, replay(kind, inputs, weights_ns.astype(float), 5000), atol=1e-4
    )


def test_the_network_without_noise_matches_brian():
    keys = {"excitatory": 16, "inhibitory": 4, "probability": 0.4, "noise": 0, "current": 200}
    found = model(
        "wiring-network",
        {"network": keys, "record": {"excitatory": 16, "inhibitory": 4}, "duration": 150},
    )
    found.most_spikes = 1000
    run = found.run(np.array([0.5]), 0)
    assert len({tuple(run.trains[i]) for i in range(20)}) > 10
    assert np.abs(run.voltages_mv - recurrent(run.weights_ns.astype(float), 200, 1500)).max() < 0.05


def test_the_networks_noise_is_normal_and_its_activity_the_published():
    run = model("wiring-network", {"duration": 3000}).run(np.array([0.5]), 0)
    assert 9 < run.trains.counts.mean() / 3 < 12 and -50 < run.voltages_mv.mean() < -48
    assert (
        np.mean(run.weights_ns != 0) == pytest.approx(0.04, rel=0.03)
        and not run.weights_ns.diagonal().any()
    )
    kicks_mv = np.diff(run.voltages_mv)[run.voltages_mv[:, :-1] < -51][::5]
    assert (
        scipy.stats.kstest(kicks_mv - kicks_mv.mean(), scipy.stats.norm(0, 0.5).cdf).statistic
        < 0.008
    )
    roxin = (
        model("wiring-network", {"duration": 100, "network.weights": "Roxin"})
        .run(np.array([0.5]), 0)
        .weights_ns
    )
    means = [
        roxin[post, pre].mean() / 0.04
        for pre in (slice(800), slice(800, None))
        for post in (slice(800), slice(800, None))
    ]
    np.testing.assert_allclose(means, np.array([1, 18, -36, -31]) / 12, rtol=0.1)


def test_15_ps_give_4_hz_and_calibration_finds_the_published_weights():
    neuron = model("wiring", FIXED | {"duration": 30_000, "inputs.unconnected": 0})
    assert np.mean(
        [neuron.run(np.array([15]), seed).trains.counts[0] / 30 for seed in range(6)]
    ) == pytest.approx(4, abs=0.4)
    assert model("wiring", {"inputs.count": 400}).design.parameters[0].base == pytest.approx(
        183.88, rel=0.1
    )


def test_trains_are_poisson():
    steps = poisson_trains(np.array([0, 20_000]), 10**8, 0)[1]
    assert scipy.stats.kstest(np.diff(steps), "expon", (0, 5000)).pvalue > 0.01


def test_each_step_of_imaging():
    def image(voltage_mv, **keys):
        return Imaging(**keys).apply(voltage_mv, np.array([5]), (-65, 40), 0.1, [0])

    flat, edge = np.zeros(600_000), np.r_[0, np.ones(99)]
    assert image(flat, ceiling=True)[4:7].tolist() == [0, 40, 0]
    np.testing.assert_allclose(image(edge, decay=2), 1 - np.exp(-np.arange(100) / 20), atol=1e-6)
    bleached = image(flat, snr=10, bleaching=1)
    assert (bleached[:9000].std(), bleached[-9000:].std()) == pytest.approx(
        (10.5, 10.5 * np.e), rel=0.03
    )
    np.testing.assert_allclose(image(np.arange(100), frame_rate=4000)[:2], [0.8, 3.2], rtol=1e-6)
    assert image(np.arange(101), clip=99).max() == 99


def test_ragged_trains_survive_a_dataset_and_a_release(tmp_path):
    overrides = {"duration": 2000, "inputs.count": 20, "imaging.snr": 20, "imaging.frame_rate": 700}
    factory.generate_dataset("wiring", 3, tmp_path / "data", overrides=overrides, workers=1)
    assert not factory.verify_dataset(tmp_path / "data", resimulate=1)
    with factory.release_dataset(tmp_path / "data", tmp_path / "release") as release:
        row, voltage_mv = release.index([1])[0], release.signal("voltage", [1])[0, 0]
        trains, weights_ns = release.trains(1), release.array("weights", [1])[0, 0]
    again_mv, fired = drive_neuron("adex", trains, weights_ns, 20_000)
    assert np.abs(again_mv - voltage_mv).max() < 0.01 and np.array_equal(fired, trains[0])
    with h5py.File(tmp_path / "data/dataset.h5") as file:
        counts, steps = file["arrays/spike_counts"][row], file["arrays/spike_steps"][row]
        assert np.array_equal(np.split(steps, np.cumsum(counts))[7], trains[7])
        assert file["signals/imaging"].shape == (3, 1, 1400)


def test_runaway_firing_fails_its_row_and_too_much_is_refused():
    with pytest.raises(factory.FactoryError, match="runaway firing"):
        factory.simulate("wiring-network", overrides={"duration": 500, "network.current": 1000})
    with pytest.raises(factory.FactoryError, match="Shorten the duration"):
        factory.simulate("wiring-network", overrides={"duration": 3e7})
