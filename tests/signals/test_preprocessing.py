import numpy as np
import pytest
from factory import signals
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal, stats

TRACES = arrays(
    np.float32,
    st.tuples(st.integers(0, 2), st.integers(1, 2), st.integers(1, 300)),
    elements=st.integers(-(2**18), 2**18).map(lambda n: n / 1024),
)


@given(TRACES)
def test_log_compress(v):
    expected = np.log10(1 + v.astype(float) - v.min(axis=-1, keepdims=True))
    np.testing.assert_allclose(signals.log_compress(v), expected, atol=1e-6)


@given(TRACES)
def test_standardise(v):
    deviation = v - v.mean(axis=-1, keepdims=True, dtype=float)
    spread = np.sqrt(np.mean(deviation**2, axis=-1, keepdims=True))
    expected = deviation / np.where(spread > 1e-9, spread, 1)
    np.testing.assert_allclose(signals.standardise(v), expected, atol=1e-4)


def test_standardise_keeps_a_small_ripple_on_a_long_trace():
    v = (-65 + 0.01 * np.random.default_rng(0).normal(size=10**6)).astype(np.float32)
    np.testing.assert_allclose(signals.standardise(v), stats.zscore(v.astype(float)), atol=1e-4)


@given(TRACES.filter(lambda v: v.size), st.integers(1, 12))
def test_downsample(v, factor):
    expected = signal.resample_poly(v.astype(float), 1, factor, axis=-1, padtype="edge")
    np.testing.assert_allclose(signals.downsample(v, factor), expected, atol=1e-3)


def test_downsample_removes_what_would_alias():
    tone = np.sin(2 * np.pi * 0.19 * np.arange(5000))
    assert np.abs(signals.downsample(tone, 5)[20:-20]).max() < 0.005


@given(TRACES, st.sampled_from([0.0, 20.0]))
def test_spikes(v, threshold):
    crossings = (v[..., :-1] <= threshold) & (v[..., 1:] > threshold)
    np.testing.assert_array_equal(signals.count_spikes(v, threshold), crossings.sum(axis=-1))
    np.testing.assert_array_equal(
        signals.find_spikes(v, threshold)[1], np.nonzero(crossings)[-1] + 1
    )


@given(TRACES, st.floats(1e-4, 1))
def test_quantise(v, scale):
    assert (np.abs(signals.quantise(v, scale) * scale - v) <= scale * (0.5 + 1e-9)).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_value_is_never_hidden(bad):
    v = np.arange(100.0).reshape(2, 50)
    v[1, 40] = bad
    for step in (signals.log_compress, signals.standardise):
        assert np.isfinite(step(v)[0]).all() and np.isnan(step(v)[1]).all()
    for values in (v, [3e9]):
        with pytest.raises(ValueError, match="not finite, or does not fit"):
            signals.quantise(values, 1)


def test_strided_input_and_empty_traces():
    v = np.random.default_rng(0).normal(size=(50, 4)).T[::2]
    np.testing.assert_allclose(signals.standardise(v), stats.zscore(v, axis=1), atol=1e-5)
    with pytest.raises(ValueError, match="at least one sample"):
        signals.log_compress(np.zeros((3, 0)))
