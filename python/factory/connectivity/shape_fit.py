"""The seven-parameter model of an STA: a postsynaptic potential, less a Gaussian dip."""

import numpy as np

# The delay, two time constants, and the dip's time and width, in ms; the dip's depth; the height.
START = np.array([10, 10, 12, 40, 40, 0.15, 0])
LOW, HIGH = np.array([[0, 0.01, 0.01, 20, 20, 0, -np.inf], [60, 100, 100, 80, 80, 0.6, np.inf]])
_NUDGES, _ITERATIONS = np.array([1e-4] * 5 + [1e-6] * 2), 10


def shape(parameters: np.ndarray, time_ms: np.ndarray) -> np.ndarray:
    """Return the curves (..., times) of parameters (..., 7), without their means."""
    delay, first, second, middle, width, dip, height = np.moveaxis(parameters[..., None], -2, 0)
    slow = np.maximum(first, second) * (1 + 1e-6)  # equal ones would give 0 / 0
    fast, since_ms = np.minimum(first, second), np.maximum(time_ms - delay, 0)
    peak_ms = slow * fast / (slow - fast) * np.log(slow / fast)
    bump = (np.exp(-since_ms / slow) - np.exp(-since_ms / fast)) / (
        np.exp(-peak_ms / slow) - np.exp(-peak_ms / fast)
    )
    values = height * (bump - dip * np.exp(-0.5 * ((time_ms - middle) / width) ** 2))
    return values - values.mean(axis=-1, keepdims=True)


def fit_shapes(averages: np.ndarray, dt_ms: float) -> tuple[np.ndarray, np.ndarray]:
    """Fit many STAs at once by bounded Levenberg-Marquardt. SciPy would take one at a time.

    Return the parameters, and each mean squared residual over its STA's variance. The height is in
    deviations of the STA and has no bound, so that the signal's units do not matter.
    """
    time_ms, count = np.arange(averages.shape[1]) * dt_ms, len(averages)
    targets = averages - averages.mean(axis=1, keepdims=True, dtype=float)
    targets /= targets.std(axis=1, keepdims=True).clip(1e-30)
    found, damping = np.tile(START, (count, 1)), np.full(count, 0.1)
    fitted = shape(found, time_ms)
    misfit = np.mean((targets - fitted) ** 2, axis=1)
    for _ in range(_ITERATIONS):
        nudged = np.stack([shape(found + nudge, time_ms) for nudge in np.diag(_NUDGES)], 1)
        slopes = (nudged - fitted[:, None]) / _NUDGES[:, None]
        gradient = slopes @ (targets - fitted)[..., None]
        # A parameter that pushes against its bound stays out of the step.
        free = ~np.where(gradient[..., 0] > 0, found >= HIGH, found <= LOW)[..., None]
        normal = slopes @ slopes.swapaxes(1, 2) * free * free.swapaxes(1, 2)
        normal += np.eye(7) * (damping[:, None, None] * normal + 1e-9)
        tried = np.clip(found + np.linalg.solve(normal, gradient * free)[..., 0], LOW, HIGH)
        new_misfit = np.mean((targets - (new := shape(tried, time_ms))) ** 2, axis=1)
        better = new_misfit < misfit
        found[better], fitted[better] = tried[better], new[better]
        misfit[better] = new_misfit[better]
        damping *= np.where(better, 0.2, 10)
    return found, misfit
