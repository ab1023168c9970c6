"""The kernels of extracellular potentials, against quadrature and matrix products."""

import numpy as np
import pytest
from factory import _core
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

SEEDS = st.integers(0, 2**32 - 1)


def random_segments(random, count):
    start = random.normal(0, 100, (3, count)).T
    return start, start + random.normal(0, 1, (count, 3)) * random.uniform(0.1, 60, (count, 1))


@given(SEEDS, st.floats(0, 9))
def test_weights_are_the_integral_near_and_far(seed, decades):
    random = np.random.default_rng(seed)
    start, end = random_segments(random, 1)
    contact = start + 10**decades * random.normal(size=3)
    integral = integrate.quad(
        lambda s: 1 / np.linalg.norm(contact - start - s * (end - start)),
        0,
        1,
        epsabs=0,
        epsrel=1e-11,
    )[0]
    weight = _core.line_source_weights(start, end, [0], contact[None], 0.3, 1).item()
    assert weight == pytest.approx(integral / (4 * np.pi * 0.3), rel=1e-9, abs=0)


@given(SEEDS, st.sampled_from([0, 1, 7, 257, 1030]), st.integers(0, 3), st.integers(2, 5))
def test_a_contact_is_the_mean_of_its_points_on_any_threads(seed, segments, contacts, threads):
    random = np.random.default_rng(seed)
    cell = *random_segments(random, segments), random.uniform(0.2, 8, segments)
    points_um = random.normal(0, 150, (contacts, 3, 3))
    weights = _core.line_source_weights(*cell, points_um, 0.3, threads)
    np.testing.assert_array_equal(weights, _core.line_source_weights(*cell, points_um, 0.3, 1))
    each = [_core.line_source_weights(*cell, points_um[:, [n]], 0.3, 1) for n in range(3)]
    np.testing.assert_allclose(weights, np.mean(each, axis=0), rtol=1e-12)


@given(SEEDS, st.sampled_from([1, 9, 700]), st.sampled_from([0, 1, 37, 520]), st.integers(2, 5))
def test_sums_are_masked_products_on_any_threads(seed, segments, samples, threads):
    """The threads share out the segments, so their number changes the rounding."""
    random = np.random.default_rng(seed)
    weights, currents = (
        random.normal(size=(1 + seed % 5, segments)),
        random.normal(size=(samples, segments)).T,
    )
    classes = random.integers(min(segments, 3), size=segments)
    kernel = _core.SegmentSum(weights, classes)
    expected = [weights * (classes == n) @ currents for n in range(classes.max() + 1)]
    for add, tolerance in ((kernel.of_doubles, 1e-10), (kernel.of_floats, 1e-3)):
        np.testing.assert_allclose(add(currents, threads), expected, atol=tolerance)
        np.testing.assert_allclose(add(currents, threads), add(currents, 1), atol=tolerance / 10)


def test_arrays_that_do_not_match_are_refused():
    ends, kernel = np.ones((2, 3)), _core.SegmentSum(np.ones((1, 2)), [0, 1])
    for function, *arguments in [
        (_core.line_source_weights, ends, ends, [1], ends[None], 0.3, 1),
        (_core.line_source_weights, ends, ends, [1, 1], ends, 0.3, 1),
        (_core.line_source_weights, ends, ends, [1, 1], ends[None], 0.3, 0),
        (_core.SegmentSum, np.ones((1, 2)), [0]),
        (_core.SegmentSum, np.ones((1, 2)), [0, -1]),
        (kernel.of_doubles, np.ones((3, 5)), 1),
        (kernel.of_floats, np.ones((2, 5)), 0),
    ]:
        with pytest.raises(ValueError):
            function(*arguments)
