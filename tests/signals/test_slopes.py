"""Finite differences, against the derivatives of polynomials."""

import numpy as np
import pytest
from factory.signals.slopes import measure_slopes

POINTS = np.array([[1.0, -1.0, 0.5], [-0.2, 0.3, 1.0]])


def test_central_differences_are_exact_for_squares():
    values, slopes = measure_slopes(np.square, POINTS, 0.1, central=True)
    assert (values == POINTS**2).all()
    np.testing.assert_allclose(slopes, [np.diag(2 * point) for point in POINTS])


@pytest.mark.parametrize("free", [[0, 2], np.array([True, False, True])])
def test_one_sided_steps_stay_inside_and_leave_fixed_dimensions_alone(free):
    def evaluate(rows):
        assert len(rows) == 6 and np.abs(rows).max() == 1 and set(rows[:, 1]) == {-1, 0.3}
        return np.square(rows).sum(axis=1, keepdims=True)

    slopes = measure_slopes(evaluate, POINTS, 0.01, free)[1]
    np.testing.assert_allclose(slopes[..., 0], [[1.99, 0.99], [-0.39, 1.99]])
