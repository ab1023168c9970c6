"""The kernels that work on sampled traces, against NumPy and SciPy."""

import numpy as np
import pytest
from factory import _core
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats

SEEDS = st.integers(0, 2**32 - 1)
# Around the widths of vectors and of the kernels' blocks.
LENGTHS = st.sampled_from([1, 2, 7, 8, 9, 31, 33, 64, 65, 129, 130, 257, 2049]) | st.integers(
    1, 300
)


@st.composite
def traces(draw):
    """Draw a batch, perhaps empty, that is contiguous, strided or transposed."""
    shape = (draw(st.integers(0, 2)), draw(st.integers(1, 2)), 2 * draw(LENGTHS))
    levels = draw(st.sampled_from([1, 3, 2**18]))  # Few levels give ties and constant traces.
    whole = np.random.default_rng(draw(SEEDS)).integers(-levels, levels, shape)
    values = np.float32(whole / 1024)[..., ::2]
    return draw(st.sampled_from([np.ascontiguousarray, np.asarray, np.asfortranarray]))(values)


@given(traces())
def test_log_compress(v):
    expected = np.log10(1 + v.astype(float) - v.min(axis=-1, keepdims=True))
    np.testing.assert_allclose(_core.log_compress(v), expected, atol=1e-6)


@given(traces())
def test_standardise(v):
    deviation = v - v.mean(axis=-1, keepdims=True, dtype=float)
    spread = np.sqrt(np.mean(deviation**2, axis=-1, keepdims=True))
    expected = deviation / np.where(spread > 1e-9, spread, 1)
    np.testing.assert_allclose(_core.standardise(v), expected, atol=1e-4)


def test_standardise_keeps_a_small_ripple_on_a_long_trace():
    v = (-65 + 0.01 * np.random.default_rng(0).normal(size=10**6)).astype(np.float32)
    np.testing.assert_allclose(_core.standardise(v), stats.zscore(v.astype(float)), atol=1e-4)


@given(traces(), st.integers(0, 20), st.integers(1, 12))
def test_decimate(v, half, factor):
    taps = np.random.default_rng(half).normal(0, 0.2, 2 * half + 1)
    expected = ndimage.correlate1d(v.astype(float), taps, mode="nearest")[..., ::factor]
    np.testing.assert_allclose(_core.decimate(v, taps, factor), expected, atol=1e-3)


@given(traces(), st.sampled_from([0.0, 20.0, 254.0]))
def test_find_crossings(v, threshold):
    rows = v.reshape(-1, v.shape[-1])
    trace, before = np.nonzero((rows[:, :-1] <= threshold) & (rows[:, 1:] > threshold))
    np.testing.assert_array_equal(_core.find_crossings(v, threshold), [trace, before + 1])


@given(traces(), st.floats(1e-4, 1))
def test_quantise(v, scale):
    assert (np.abs(_core.quantise(v, scale) * scale - v) <= scale * (0.5 + 1e-9)).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_value_is_never_hidden(bad):
    v = np.arange(100.0).reshape(2, 50)
    v[1, 40] = bad
    for step in (_core.log_compress, _core.standardise):
        assert np.isfinite(step(v)[0]).all() and np.isnan(step(v)[1]).all()
    for values in (v, [3e9]):
        with pytest.raises(ValueError, match="not finite, or does not fit"):
            _core.quantise(values, 1)


@given(SEEDS, st.just(0) | LENGTHS)
def test_unshuffle(seed, count):
    words = np.random.default_rng(seed).integers(-(2**31), 2**31, count).astype("<i4")
    _core.unshuffle(words.view(np.uint8).reshape(-1, 4).T.tobytes(), out := np.zeros_like(words))
    np.testing.assert_array_equal(out, words)


@given(traces(), SEEDS)
def test_add_noise(v, seed):
    random, rows = np.random.default_rng(seed), v.reshape(-1, v.shape[-1]).copy()
    offsets, gains = random.normal(size=(2, len(rows), 1))
    bank, starts = random.normal(size=rows.shape[1] + 3), random.integers(4, size=len(rows))
    expected = rows + offsets + gains * sliding_window_view(bank, rows.shape[1])[starts]
    _core.add_noise(rows, offsets, gains, bank, starts)
    np.testing.assert_allclose(rows, expected, atol=1e-4)


@given(SEEDS, st.integers(0, 3), st.integers(0, 9))
def test_cubic_is_exact_on_a_cubic(seed, rows, points):
    random = np.random.default_rng(seed)
    curve = np.polynomial.Polynomial(random.integers(-5, 6, 4))
    index, fractions = random.integers(1, 10, (points, rows)).T, random.random(rows)
    found = _core.cubic(curve(np.arange(12)), index, fractions)
    np.testing.assert_allclose(found, curve(index + fractions[:, None]), atol=1e-9)


@given(traces(), st.floats(0, 1), st.integers(1, 40), st.sampled_from([np.float32, np.float64]))
def test_cut_frames_and_sum_power(v, share, hop, dtype):
    rows = np.ascontiguousarray(v.reshape(-1, v.shape[-1]), dtype)
    window = np.linspace(0.5, 1, 1 + int(share * min(rows.shape[1] - 1, 99)), dtype=dtype)
    pieces = sliding_window_view(rows.astype(float), len(window), axis=1)[:, ::hop]
    frames = _core.cut_frames(rows, window, hop)
    tolerance = 1e-3 if dtype is np.float32 else 1e-10
    expected = (pieces - pieces.mean(axis=2, keepdims=True)) * window
    np.testing.assert_allclose(frames, expected, atol=tolerance)
    power = _core.sum_power(frames * (1 + 2j), window)
    np.testing.assert_allclose(power, 5 * window * np.sum(frames**2, axis=1), rtol=tolerance)
    assert frames.dtype == power.dtype == dtype


def test_spike_times_are_interpolated_and_two_milliseconds_apart():
    v_mv = np.full(60, -30.0)
    v_mv[[10, 15, 45]] = 10, 10, 90
    np.testing.assert_allclose(_core.spike_times(v_mv, 0.1, 0), [0.975, 4.425])
    assert [len(_core.spike_times(v, 0.1, 0)) for v in ([], [5], [-np.inf, np.inf])] == [0] * 3


PLAN = {
    "dt_ms": 0.5,
    "threshold_mv": 0,
    "ceiling_mv": -40,
    "edges": [0, 1, 18, 201],
    "onset_ms": 5,
    "count_times_ms": [2, 30, 60],
    "reference_ms": [20, 50],
    "widths_ms": [1, 8],
    "lags_ms": [-1, 0.3, 12],
    "fractions": [0.25, 0.5],
}


def plain_features(v_mv):
    spikes_ms, lags_ms = _core.spike_times(v_mv, 0.5, 0), np.array(PLAN["lags_ms"])
    bins = np.split(np.minimum(v_mv, -40), PLAN["edges"][1:-1])

    def at(time_ms):
        return np.interp(time_ms, 0.5 * np.arange(len(v_mv)), v_mv)

    gaps_ms = np.diff(spikes_ms)
    knots_ms = [5, *spikes_ms, spikes_ms[-1] + gaps_ms[-1] / 2]
    counts = np.interp(
        PLAN["count_times_ms"], knots_ms, [0, *range(1, len(spikes_ms) + 1), len(spikes_ms) + 0.5]
    )
    nearest_ms = np.abs(spikes_ms[:, None] - PLAN["reference_ms"]).min(axis=0)
    near = [np.exp(-0.5 * (nearest_ms / width_ms) ** 2).sum() for width_ms in PLAN["widths_ms"]]
    shapes = at(np.minimum(spikes_ms[:, None] + lags_ms, np.r_[spikes_ms[1:] - 1, np.inf][:, None]))
    between = gaps_ms @ at(spikes_ms[:-1, None] + np.outer(gaps_ms, PLAN["fractions"]))
    parts = [*map(np.mean, bins), counts, len(spikes_ms), near, shapes[0], shapes[1:].mean(axis=0)]
    return np.hstack([*parts, between / gaps_ms.sum()])


@given(SEEDS, st.integers(2, 9))
def test_the_features_of_a_fit(seed, spikes):
    random = np.random.default_rng(seed)
    v_mv = random.normal(-60, 8, (201, 2)).astype(np.float32).T
    for trace in v_mv:
        trace[random.choice(np.arange(20, 201, 6), spikes, replace=False)] = 30
    found = _core.FeaturePlan(**PLAN).measure(v_mv)
    np.testing.assert_allclose(found, list(map(plain_features, v_mv.astype(float))), atol=1e-4)


def test_a_silent_trace_has_no_waveform_and_no_trace_has_no_row():
    plan = _core.FeaturePlan(**PLAN)
    expected = [-70] * 3 + [0] * 6 + [np.nan] * 8
    np.testing.assert_array_equal(plan.measure(np.full((1, 201), -70)), [expected])
    assert plan.measure(np.zeros((0, 201))).shape == (0, 17)


ONES, FLOATS = np.ones((2, 8)), np.ones((2, 8), np.float32)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("log_compress", [np.zeros((3, 0))], "at least one sample"),
        ("standardise", [1.0], "at least one sample"),
        ("decimate", [ONES, [1, 1], 2], "odd number of taps"),
        ("decimate", [ONES, [1], 0], "at least 1"),
        ("find_crossings", [[], 0], "at least one sample"),
        ("quantise", [ONES, np.nan], "must be positive"),
        ("unshuffle", [b"123", np.zeros(1, np.int32)], "size"),
        ("add_noise", [FLOATS, [0, 0], [1], np.ones(9), [0, 0]], "a gain and a start"),
        ("add_noise", [FLOATS, [0, 0], [1, 1], np.ones(9), [0, 2]], "within the bank"),
        ("add_noise", [FLOATS, [0, 0], [1, 1], np.ones(9), [-1, 0]], "within the bank"),
        ("cubic", [np.ones(8), [[0]], [0.5]], "neighbours"),
        ("cubic", [np.ones(8), [[6]], [0.5]], "neighbours"),
        ("cubic", [np.ones(8), [[1]], []], "needs a fraction"),
        ("cut_frames", [ONES, np.ones(9), 1], "as long as the window"),
        ("cut_frames", [ONES, np.ones(4), 0], "as long as the window"),
        ("sum_power", [ONES[None] * 1j, np.ones(7)], "spectra must be"),
    ],
)
def test_bad_arguments_are_refused(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(_core, name)(*arguments)


def test_what_is_filled_in_place_is_never_a_copy():
    for array in (ONES, FLOATS[:, ::2]):
        with pytest.raises(TypeError):
            _core.add_noise(array, [0, 0], [1, 1], np.ones(9), [0, 0])
    with pytest.raises(TypeError):
        _core.unshuffle(bytes(8), np.zeros(4, np.int32)[::2])


@pytest.mark.parametrize("edges", [[], [-1, 5], [0, 202], [0, 5, 5]])
def test_bins_outside_the_trace_are_refused(edges):
    with pytest.raises(ValueError, match="edges must rise"):
        _core.FeaturePlan(**PLAN | {"edges": edges}).measure(np.zeros((1, 201)))
