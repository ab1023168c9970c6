"""`Simulator`, settling and the electrode, against datasets, NEURON and closed forms."""

import factory
import fit_scores
import numpy as np
import pytest
from factory import FactoryError, Simulator
from user_models import LINEAR, user_model

PASSIVE = {"cell.area": 10_000, "dt": 0.025}


@pytest.fixture(scope="module")
def passive():
    with Simulator("passive", overrides=PASSIVE, workers=2) as simulator:
        yield simulator


def row(simulator, **values):
    return [values.get(prior.name, prior.base) for prior in simulator.priors]


def step(amplitude_na, holding_na=0.0, samples=1000):
    current_na = np.full(samples, holding_na)
    current_na[samples // 10 : samples // 2] += amplitude_na
    return current_na


def test_a_batch_is_a_datasets_rows(small_dataset):
    with Simulator("hh-7", workers=2) as simulator, factory.Dataset(small_dataset) as dataset:
        values = simulator.sample(37, seed=0)
        np.testing.assert_allclose(values, dataset.parameters(slice(37)), rtol=1e-6)
        voltage_mv = simulator(values)["voltage"]
        assert voltage_mv.dtype == np.float32
        np.testing.assert_allclose(voltage_mv, dataset.signal("voltage", slice(37)), atol=0.005)
    with Simulator("hh-7", workers=1) as alone:
        np.testing.assert_array_equal(alone(values[30:])["voltage"], voltage_mv[30:])


def test_a_cell_starts_settled_behind_its_bridge(passive):
    """With a negligible axial resistance the cell is one RC circuit: 100 MΩ and 10 ms."""
    values = row(passive, cm=1, ra=0.01, g_leak=0.1, e_leak=-70, bridge=5, electrode_tau=0)
    ((reading_mv,),) = passive.respond(values, [step(0.1, holding_na=-0.05)], dt=0.1)
    time_ms = 0.1 * np.arange(400)
    assert reading_mv[:100] == pytest.approx(-70 - 0.05 * 105, abs=0.01)
    expected_mv = -75.25 + 0.5 + 10 * -np.expm1(-time_ms / 10)
    assert reading_mv[101:500] == pytest.approx(expected_mv[1:], abs=0.02)


def test_the_electrode_filters(passive):
    """The membrane is held still by its capacitance, so only the bridge's step is seen."""
    values = row(passive, cm=1e4, g_leak=0.1, e_leak=-70, bridge=10, electrode_tau=0.5)
    ((reading_mv,),) = passive.respond(values, [step(1.0)], dt=0.025)
    expected_mv = -70 + 10 * -np.expm1(-0.025 * np.arange(100) / 0.5)
    assert reading_mv[100:200] == pytest.approx(expected_mv, abs=0.02)


@pytest.mark.slow
def test_each_lane_has_its_own_current_and_length_as_in_neuron():
    overrides = {"settle": 200}
    currents = [step(0.1 * n - 0.2, -0.02 * (n % 3), 600 + 170 * n) for n in range(11)]
    with Simulator("generic", overrides=overrides, engine="vector") as vector:
        values = np.tile(row(vector, bridge=-4), (11, 1))
        values[:, 7] *= np.linspace(0.8, 1.2, 11)
        ours = vector.respond(values, currents, dt=0.07)
    with Simulator("generic", overrides=overrides, engine="neuron") as neuron:
        theirs = neuron.respond(values, currents, dt=0.07)
    assert [trace.shape for trace in ours] == [(1, len(current)) for current in currents]
    assert ours[-1].max() > 0
    for our_mv, their_mv in zip(ours, theirs, strict=True):
        our_spikes, their_spikes = (fit_scores.spikes(v[0], 0.07) for v in (our_mv, their_mv))
        assert our_spikes == pytest.approx(their_spikes, abs=1)
        assert np.percentile(np.abs(our_mv - their_mv), 90) < 0.05


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: s(np.zeros((2, 3))), r"must be \(rows, 6\)"),
        (lambda s: s([np.nan] * 6), "NaN"),
        (lambda s: s.sample(-1), "`rows=` must be"),
        (lambda s: s.respond(row(s), step(1), 0.1), r"pass \[array\]"),
        (lambda s: s.respond(row(s), [step(1)], 0), "`dt=` must be"),
        (lambda s: s.respond([row(s)] * 2, [step(1)] * 3, 0.1), "2 rows for 3 currents"),
    ],
)
def test_bad_arguments_are_named(passive, call, words):
    with pytest.raises(FactoryError, match=words):
        call(passive)


def test_batches_without_a_seed_have_the_noise_of_successive_rows(tmp_path):
    values = np.full((3, 3), 0.5)
    with factory.Simulator(user_model(tmp_path, LINEAR, "abc"), workers=1) as simulator:
        first, second = simulator(values)["x"], simulator(values)["x"]
        whole = simulator(np.vstack([values, values]), seed=0)["x"]
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(np.concatenate([first, second]), whole)
