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


def test_strided_input_and_empty_traces():
    v = np.random.default_rng(0).normal(size=(50, 4)).T[::2]
    np.testing.assert_allclose(signals.standardise(v), stats.zscore(v, axis=1), atol=1e-5)
    with pytest.raises(ValueError, match="at least one sample"):
        signals.log_compress(np.zeros((3, 0)))


def test_a_value_that_cannot_be_quantised_is_refused():
    with pytest.raises(ValueError, match=r"`traces=`: a value is not finite, or does not fit"):
        signals.quantise([3e9], 1)
