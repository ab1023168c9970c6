"""The kernels of spike trains and point neurons, against plain loops and closed forms."""

import numpy as np
import pytest
from factory import _core
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

SEEDS = st.integers(0, 2**32 - 1)
TRAINS = st.lists(st.lists(st.integers(0, 499), max_size=20).map(sorted), max_size=4)
LAGS = _core.RASTER_LAGS


def packed(trains):
    return np.cumsum([0, *map(len, trains)]), [step for train in trains for step in train]


@given(TRAINS, st.integers(1, 5), st.sets(st.integers(1, 200), min_size=1, max_size=3), SEEDS)
def test_a_raster_is_a_sparse_matrix(trains, per_bin, ends, seed):
    random, edges = np.random.default_rng(seed), [0, *sorted(ends)]
    raster, bins = _core.Raster(*packed(trains), per_bin, edges), edges[-1]
    dense, pairs = np.zeros((len(ends), len(trains), bins)), np.zeros((len(trains), LAGS))
    for number, train in enumerate(trains):
        for place in (step // per_bin for step in train if step // per_bin < bins):
            row = dense[np.searchsorted(edges, place, "right") - 1, number]
            earlier = row[place::-1][:LAGS]
            pairs[number, : len(earlier)] += earlier
            row[place] += 1
    values, amounts = (
        random.normal(size=2 * (bins + LAGS))[::2],
        random.normal(size=dense.shape[:2]),
    )
    windows = np.lib.stride_tricks.sliding_window_view(values, LAGS)[:bins]
    np.testing.assert_allclose(raster.gather(values[:bins]), dense @ values[:bins], atol=1e-4)
    np.testing.assert_allclose(raster.scatter(amounts), np.tensordot(amounts, dense), atol=1e-4)
    np.testing.assert_allclose(raster.sum_windows(values), dense.sum(axis=0) @ windows, atol=1e-4)
    np.testing.assert_array_equal(raster.count_pairs(), pairs)


@given(TRAINS, st.integers(1, 500), SEEDS)
def test_triggered_averages(trains, window, seed):
    signal = np.random.default_rng(seed).integers(_core.LEVELS, size=500)
    padded = np.pad(signal, (0, _core.OVERREAD))
    found = _core.triggered_averages(padded, *packed(trains), window, 2, seed)
    assert found.shape == (len(trains), 3, window)
    for own, train in zip(found, trains, strict=True):
        windows = [signal[step : step + window] for step in train if step + window <= 500]
        np.testing.assert_allclose(own[0], np.mean(windows or [0], axis=0), rtol=1e-6)
        alone = _core.triggered_averages(padded, *packed([train]), window, 2, seed)
        np.testing.assert_array_equal(own, alone[0])


def test_scattered_spikes_are_sorted_uniform_and_seeded():
    starts = np.cumsum([0, 0, 1, 7, 5000, 5000])
    steps = _core.scatter_spikes(starts, 10**6, 3)
    trains = np.split(steps, starts[1:-1])
    assert all((np.diff(train, prepend=0, append=10**6 - 1) >= 0).all() for train in trains)
    assert stats.kstest(trains[3] / 10**6, "uniform").pvalue > 0.01
    assert stats.kstest(np.diff(trains[4]) / 200, "expon").pvalue > 0.01
    assert not np.array_equal(trains[3], trains[4])
    np.testing.assert_array_equal(steps, _core.scatter_spikes(starts, 10**6, 3))
    assert not np.array_equal(steps, _core.scatter_spikes(starts, 10**6, 4))


def plain_neuron(is_adex, trains, weights_ns, steps, current_pa=0):
    """Integrate a neuron of Fiers (2024) by forward Euler, in steps of 0.1 ms."""
    rest, peak, reset, jump = (-65, 40, -53, 65) if is_adex else (-60, 35, -50, 100)
    arriving_ns = np.zeros((steps + 500, 2))
    for train, weight_ns in zip(trains, weights_ns, strict=True):
        np.add.at(arriving_ns[:, int(weight_ns < 0)], np.array(train, int), abs(weight_ns))
    v, w, open_ns, trace, fired = rest, 0, np.zeros(2), [], []
    for step in range(steps):
        input_pa = current_pa - w + open_ns @ [-v, -80 - v]
        if is_adex:
            w += 0.1 / 88 * (-0.8 * (v - rest) - w)
            v += 0.1 / 104 * (4.3 * (rest - v + 0.8 * np.exp((v + 52) / 0.8)) + input_pa)
        else:
            w += 0.1 * 0.03 * (-2 * (v - rest) - w)
            v += 0.1 / 100 * (0.7 * (v - rest) * (v + 40) + input_pa)
        if v > peak:
            v, w, fired = reset, w + jump, [*fired, step]
        trace.append(v)
        open_ns = open_ns * (1 - 0.1 / 7) + arriving_ns[step]
    return trace, fired


@pytest.mark.parametrize("is_adex", [True, False])
@pytest.mark.parametrize("steps", [0, 1, 601])
def test_a_driven_neuron(is_adex, steps):
    trains, weights_ns = [[], [0, 0, 50, 300, 499], [200, 210], [5]], [9, 8, -4, 0]
    v_mv, fired = _core.drive_neuron(is_adex, *packed(trains), weights_ns, steps)
    expected_mv, expected = plain_neuron(is_adex, trains, weights_ns, steps)
    np.testing.assert_allclose(v_mv, expected_mv, atol=1e-4)
    assert fired.tolist() == expected and bool(expected) == (steps > 1)


@pytest.mark.parametrize("count", [1, 3, 19])
def test_each_neuron_of_a_circuit_follows_the_spikes_of_the_others(count):
    weights_ns = np.random.default_rng(count).normal(0, 1, (count, count)).astype(np.float32).T
    v_mv, neuron, step = _core.run_recurrent(weights_ns, [count - 1], 7, 300, 0, 500, 10**6, 0)
    trains = [step[neuron == source] + 7 for source in range(count)]
    expected_mv, expected = plain_neuron(False, trains, weights_ns[:, -1], 500, 300)
    np.testing.assert_allclose(v_mv[0], expected_mv, atol=0.1)
    assert step[neuron == count - 1].tolist() == expected != []


def test_a_circuits_noise_is_normal_and_a_runaway_is_stopped():
    v_mv = _core.run_recurrent(np.zeros((999, 999)), range(999), 1, 20, 50, 1, 9, 1)[0][:, 0]
    assert stats.kstest((v_mv + 60) * 1000, stats.norm(20, 50).cdf).pvalue > 0.01
    v_mv, neuron, _ = _core.run_recurrent(np.zeros((2, 2)), [0], 1, 5000, 0, 999, 5, 1)
    assert len(neuron) == 6 and v_mv[0, -1] == 0


def test_a_neurons_sources_are_uniform_within_each_population():
    sources = np.array([_core.Circuit(40, 10, 33, 9, 5).sources(target) for target in range(50)])
    for own, first, count in ((sources[:, :33], 0, 40), (sources[:, 33:], 40, 10)):
        counts = np.bincount(own.ravel() - first)
        assert len(counts) == count and stats.chisquare(counts).pvalue > 0.01


def simulate(count, **changes):
    """Simulate unconnected neurons whose voltage doubles in each step."""
    keys = {"v_start_mv": 1, "decay": 2, "threshold_mv": 8, "refractory_steps": 2, "recorded": True}
    keys = {name: np.full(count, value) for name, value in keys.items()}
    keys |= {"reset_mv": 2, "excitatory_mv": 1, "inhibitory_mv": -1, "delays": [1], "steps": 12}
    circuit = _core.Circuit(count - 1, 1, 0, 0, 0)
    return circuit.simulate(**keys | {"drive_tail": [], "drive_start": 0} | changes)


@pytest.mark.parametrize("count", [2, 255, 257])
def test_integrate_and_fire_neurons_have_their_period(count):
    counts, neurons, steps = simulate(count)
    assert counts.tolist() == [[count - 1, 1] if step % 4 == 2 else [0, 0] for step in range(12)]
    assert steps[neurons == count - 1].tolist() == [2, 6, 10]
    assert simulate(count, steps=0)[0].shape == (0, 2)


RASTER = _core.Raster([0, 1], [3], 1, [0, 10])


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (_core.Raster, [[], [], 1, [0, 9]], "starts must rise"),
        (_core.Raster, [[0, 3], [1, 2], 1, [0, 9]], "within the steps"),
        (_core.Raster, [[0, 2], [2, 1], 1, [0, 9]], "rise from 0"),
        (_core.Raster, [[0, 1], [-1], 1, [0, 9]], "rise from 0"),
        (_core.Raster, [[0], [], 0, [0, 9]], "needs a step"),
        (_core.Raster, [[0], [], 1, [9, 0]], "edges must rise"),
        (RASTER.gather, [np.ones(9)], "each bin"),
        (RASTER.scatter, [np.ones(2)], "amounts must be"),
        (RASTER.sum_windows, [np.ones(10)], "window must follow"),
        (_core.triggered_averages, [np.ones(_core.OVERREAD), [0], [], 1, 0, 0], "must fit"),
        (_core.scatter_spikes, [[0, 5], 0, 0], "32 bits"),
        (_core.scatter_spikes, [[5, 0], 9, 0], "starts must rise"),
        (_core.drive_neuron, [True, [0, 1], [0], [], 5], "needs a weight"),
        (_core.drive_neuron, [True, [0], [], [], -1], "negative"),
        (_core.run_recurrent, [np.ones((2, 3)), [], 1, 0, 0, 5, 5, 0], "square"),
        (_core.run_recurrent, [np.ones((2, 2)), [2], 1, 0, 0, 5, 5, 0], "not in the"),
        (_core.Circuit, [0, 1, 0, 0, 0], "neurons"),
        (_core.Circuit, [1, 1, 2**16, 0, 0], "16 bits"),
        (lambda: simulate(2, decay=[1]), [], "each neuron"),
        (lambda: simulate(2, delays=[0]), [], "delay"),
        (lambda: simulate(2, refractory_steps=[0, -1]), [], "refractory"),
        (lambda: simulate(2, steps=-1), [], "out of range"),
    ],
)
def test_bad_arguments_are_refused(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
