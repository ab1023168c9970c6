"""The network against NEST and plain NumPy, and its LFP against the reference kernels."""

import subprocess
from contextlib import closing
from dataclasses import astuple

import factory
import numpy as np
import pytest
from common import lfp_morphologies
from factory import FactoryError, _core
from factory.engines.interface import Impulses
from factory.models import load_recipe
from factory.models.brunel.circuit import Point, run_network
from factory.models.brunel.passive_cells import PassiveCell, find_shapes
from factory.models.brunel.recipe import BrunelCircuit, Lfp, Spread
from factory.models.brunel.statistics import mean_correlation, mean_cv
from factory.models.protocols import Raster
from harness import BIN, command, need
from hypothesis import given, settings
from hypothesis import strategies as st
from nest_network import run_nest
from replayed_lfp import replay
from small_circuit import SIZES, SMALL


def run_kernel(circuit, v_mv, decay, threshold_mv, refractory, **keys):
    usual = {
        "reset_mv": 10,
        "drive_tail": [],
        "drive_start": 0,
        "recorded": np.ones(len(v_mv), bool),
    }
    return circuit.simulate(
        v_start_mv=v_mv,
        decay=decay,
        threshold_mv=threshold_mv,
        refractory_steps=refractory,
        **usual | keys,
    )


@settings(max_examples=15)
@given(
    st.integers(0, 2**64 - 1),
    st.integers(1, 600),
    st.integers(1, 400),
    st.integers(1, 15),
    st.booleans(),
)
def test_every_spike_is_that_of_the_plain_update_rule(
    seed, excitatory, inhibitory, delay, together
):
    """With no drive, and V growing by itself. Together, hundreds fire in one step."""
    random, count = np.random.default_rng(seed), excitatory + inhibitory
    circuit = _core.Circuit(excitatory, inhibitory, 700, 90, seed)
    v_mv = np.float32(random.uniform(19.9 if together else 5, 20, count))
    decay, threshold_mv = np.float32(random.uniform([1.01, 20], [1.03, 20.05], (count, 2)).T)
    refractory = random.integers(0, 6, count)
    keys = {"delays": [delay], "excitatory_mv": 1 / 128, "inhibitory_mv": -1 / 16, "steps": 80}
    counts, neurons, steps = run_kernel(circuit, v_mv, decay, threshold_mv, refractory, **keys)

    sources = np.array([circuit.sources(target) for target in range(count)])
    assert sources[:, :700].max() < excitatory <= sources[:, 700:].min() and sources.max() < count
    fired, waiting = np.zeros((80 + delay, count), bool), np.zeros(count, int)
    for step in range(80):
        arriving = fired[step][sources] @ np.repeat([1 / 128, -1 / 16], [700, 90])
        v_mv = np.where(waiting > 0, v_mv, v_mv * decay + np.float32(arriving))
        fired[step + delay] = spiking = v_mv >= threshold_mv
        v_mv[spiking], waiting = 10, np.where(spiking, refractory, waiting - 1)
    assert sorted(zip(steps, neurons, strict=True)) == list(
        zip(*fired[delay:].nonzero(), strict=True)
    )
    assert counts[:, 1].tolist() == fired[delay:, excitatory:].sum(axis=1).tolist() and counts.any()


def test_spread_delays_arrive_after_each_of_their_times():
    """Neuron 0 fires once, when the ring has turned, and is everyone's one input."""
    count = 3001
    threshold_mv, decay, v_mv = np.full(count, 0.5), np.zeros(count), np.zeros(count)
    v_mv[0], decay[0], threshold_mv[0] = 1, 2, 2**12
    keys = {"delays": [2, 3, 3, 9], "excitatory_mv": 1, "inhibitory_mv": 0, "steps": 40}
    circuit = _core.Circuit(1, count - 1, 1, 0, 5)
    arrivals = run_kernel(circuit, v_mv, decay, threshold_mv, np.full(count, 99), **keys)[0][:, 1]
    assert arrivals.nonzero()[0].tolist() == [11 + 2, 11 + 3, 11 + 9]
    assert arrivals[[13, 14, 20]] / 3000 == pytest.approx([0.25, 0.5, 0.25], abs=0.03)


@pytest.mark.parametrize("mean", [0.2, 8])
def test_the_drive_is_poisson_and_independent(mean):
    """A neuron without memory fires when its count reaches its threshold."""
    from scipy.stats import poisson

    count, levels, steps = 4096, np.arange(4096) % 16, 1000
    tail = poisson.sf(np.arange(40), mean)
    keys = {
        "delays": [1],
        "excitatory_mv": 1,
        "inhibitory_mv": 0,
        "steps": steps,
        "drive_tail": tail,
    }
    zeros = np.zeros(count)
    counts, neurons, _ = run_kernel(
        _core.Circuit(count - 1, 1, 0, 0, 1), zeros, zeros, levels + 0.5, zeros, **keys
    )
    expected = tail[:16] * steps * count / 16
    assert (
        np.abs(np.bincount(levels[neurons], minlength=16) - expected) < 4 * np.sqrt(expected) + 1
    ).all()
    assert counts.sum(axis=1).var() == pytest.approx(np.sum((tail * (1 - tail))[levels]), rel=0.15)


def test_rate_and_cv_are_nests():
    """Means over seeds, as so small a network's rate varies by 1.5 % with its wiring."""
    point, ours = Point(1.5, 6, 0.4), []
    theirs = [run_nest(*astuple(point), 2000, seed, 0.08) for seed in (1, 2, 3)]
    for seed in range(8):
        run = run_network(BrunelCircuit(**SIZES), Spread(), point, seed, 2001, np.arange(1000))
        ours.append((run.counts[:, 150:].sum() / 1851, mean_cv(run.spikes.after(150))))
    expected = np.mean([(found["rate"], found["cv"]) for found in theirs], axis=0)
    np.testing.assert_allclose(np.mean(ours, axis=0), expected, rtol=0.03)


@pytest.mark.parametrize("key", ["delay", "tau_m", "threshold", "refractory"])
def test_each_spread_and_shift_has_an_effect(key):
    def counts(network, spread):
        return run_network(network, spread, Point(2, 5, 0.2), 0, 60, np.zeros(0, int)).counts

    network = BrunelCircuit(**SIZES)
    shifted = network.model_copy(update={key: 1.2 * getattr(network, key)})
    plain = counts(network, Spread())
    assert (counts(network, Spread()) == plain).all()
    assert (counts(network, Spread(**{key: 1})) != plain).any()
    assert (counts(shifted, Spread()) != plain).any()


def test_the_pair_correlation_is_numpys():
    random = np.random.default_rng(0)
    counts = random.poisson(random.uniform(0, 1, 200), (30, 200))
    counts[3] = 0
    places, neurons = (
        np.repeat(index.ravel(), counts.T.ravel()) for index in np.indices((200, 30))
    )
    found = mean_correlation(Raster(neurons, 151 + 3.0 * places), np.arange(30), 150, 750)
    assert found == pytest.approx(
        np.corrcoef(np.delete(counts, 3, 0))[np.triu_indices(29, 1)].mean()
    )


@pytest.fixture(scope="module")
def published(shared):
    return lfp_morphologies(shared)


@pytest.mark.slow
def test_the_kernels_are_the_reference(shared, published, tmp_path):
    overrides = published | {"duration": 10}
    dataset = factory.generate_dataset("brunel-box", 1, tmp_path, overrides=overrides)
    ours = dataset.constant("lfp_kernel").reshape(12, 200)
    reference = np.loadtxt(shared / "lfp/kernel_recomputed.csv", delimiter=",", skiprows=1)[:, 1:].T
    assert min(np.corrcoef(*pair)[0, 1] for pair in zip(ours, reference, strict=True)) >= 0.99
    np.testing.assert_allclose(np.abs(ours).max(axis=1), np.abs(reference).max(axis=1), rtol=0.1)


@pytest.mark.slow
def test_the_shipped_cells_have_nearly_the_reference_kernels(shared, tmp_path):
    dataset = factory.generate_dataset("brunel-box", 1, tmp_path, overrides={"duration": 10})
    ours = dataset.constant("lfp_kernel").reshape(12, 200)
    reference = np.loadtxt(shared / "lfp/kernel_recomputed.csv", delimiter=",", skiprows=1)[:, 1:].T
    assert min(np.corrcoef(*pair)[0, 1] for pair in zip(ours, reference, strict=True)) >= 0.97
    np.testing.assert_allclose(np.abs(ours).max(axis=1), np.abs(reference).max(axis=1), rtol=0.3)


def test_an_override_fixes_a_key_that_the_preset_varies():
    fixed = load_recipe("brunel", {"network.tau_m": 24})
    assert fixed.network.tau_m == 24 and fixed.unreported() == ["delay"]
    both = load_recipe("brunel", {"network": {"tau_m": 20, "delay": 1.5}})
    assert both.content() == load_recipe("brunel-box").content()
    assert load_recipe("brunel", {"network.delay": 1, "parameters.delay.high": 3}).parameters.delay


def test_only_the_preset_brunel_varies_the_time_constant_and_the_delay():
    assert sorted(load_recipe("brunel").unreported()) == ["delay", "tau_m"]
    for preset in ("brunel-box", "brunel-ai", "brunel-grid"):
        assert [name for name, prior in load_recipe(preset).parameters if prior] == [
            "eta",
            "g",
            "J",
        ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("network.delay", 1.9),
        ("network.tau_m", 15),
        ("network.threshold", 24),
        ("network.refractory", 3),
        ("lfp.tau_s", 3),
    ],
)
def test_a_parameter_does_what_the_key_of_its_name_does(key, value):
    name, brief = key.partition(".")[2], SMALL | {"duration": 100}
    prior = {f"parameters.{name}.low": 0.9 * value, f"parameters.{name}.high": 1.3 * value}
    varied = factory.simulate("brunel-box", {name: value}, overrides=brief | prior)["lfp"].values
    fixed = factory.simulate("brunel-box", overrides=brief | {key: value})["lfp"].values
    np.testing.assert_array_equal(varied, fixed)
    assert not np.allclose(varied, factory.simulate("brunel-box", overrides=brief)["lfp"].values)


def test_a_passive_cells_currents_sum_to_zero():
    with closing(PassiveCell(find_shapes(Lfp())[1])) as cell:
        count = len(cell.placed(np.zeros(4)).area_um2)
        impulse = Impulses(np.array([2]), np.array([count - 1]), np.ones(1))
        currents_na = cell.respond(impulse, np.eye(count), 20)
    assert currents_na[-1, 2] < -0.1 and np.abs(currents_na.sum(axis=0)).max() < 1e-9


@pytest.mark.slow
def test_a_replay_by_modes_is_neurons():
    recipe, point = load_recipe("brunel-box", SMALL | {"duration": 60}), Point(2, 4.5, 0.35)
    stepped = replay(recipe, point, 0, 5, stepped=True)
    assert np.abs(replay(recipe, point, 0, 5) - stepped).max() < 1e-6 * np.abs(stepped).max()


@pytest.mark.slow
def test_the_kernels_give_the_lfp_of_a_replay(published):
    """In a synchronous state, where few cells are enough. benchmarks/replay.py has the other."""
    overrides, values = published | SMALL | {"duration": 150}, {"eta": 1.2, "g": 3, "J": 0.4}
    quick = factory.simulate("brunel-box", values, overrides=overrides)["lfp"].values
    full = replay(load_recipe("brunel-box", overrides), Point(*values.values()), 0, 1000)
    # At the fourth contact the two populations nearly cancel, so only its smallness is compared.
    others = [0, 1, 2, 4, 5]
    assert min(np.corrcoef(quick[n], full[n])[0, 1] for n in others) > 0.99
    for statistic in (np.mean, np.std):
        ours, theirs = statistic(quick, axis=1), statistic(full, axis=1)
        np.testing.assert_allclose(ours[others], theirs[others], rtol=0.2)
        assert max(abs(ours[3]), abs(theirs[3])) < 0.25 * np.abs(theirs[others]).min()


@pytest.mark.slow
def test_mpi_resumes_verifies_and_releases_it(tmp_path):
    need((BIN / "mpiexec").exists(), "the extra `mpich` is not installed")
    overrides = SMALL | {"parameters.eta.low": 0, "parameters.eta.high": 2}
    whole = factory.generate_dataset(
        "brunel", 20, tmp_path / "whole", overrides=overrides, workers=1
    )
    factory.generate_dataset("brunel", 5, tmp_path / "d", overrides=overrides, workers=1)
    flags = [f"--set={key}={value}" for key, value in overrides.items()]
    launch = command("generate", "brunel", "-n", 20, "-o", tmp_path / "d", *flags)
    subprocess.run([BIN / "mpiexec", "-n", "2", *launch], check=True, stdin=subprocess.DEVNULL)
    dataset = factory.Dataset(tmp_path / "d")
    for name in ("lfp", "rate"):
        np.testing.assert_array_equal(dataset.signal(name), whole.signal(name))
    silent = dataset.summary("rate")[:, 0] < 0.01
    assert 0 < silent.sum() < 20 and (dataset.status() == silent).all()
    assert "silent" in dataset.reasons(silent)[0] and "synthetic" in dataset.metadata["notes"][0]
    release = factory.release_dataset(dataset.folder, tmp_path / "release")
    assert factory.verify_dataset(release.folder, resimulate=3) == []


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"lfp.conductivity": 0}, "lfp.conductivity"),
        ({"lfp.contacts": [0, float("nan")]}, "lfp.contacts.1"),
        ({"parameters.J.low": 0}, "J above 0"),
        ({"network.excitatory": 10**7}, "too many"),
        ({"network.reset": 25}, "below threshold"),
        ({"parameters.delay.low": 0, "parameters.delay.high": 2}, "parameters: delay"),
        ({"parameters.threshold.low": 5, "parameters.threshold.high": 25}, "below threshold"),
    ],
)
def test_bad_keys_are_named(overrides, message):
    with pytest.raises(FactoryError, match=message):
        factory.simulate("brunel-box", overrides=overrides)
