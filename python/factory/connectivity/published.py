"""The four tests of Fiers (2024). Each takes a signal, trains on its clock, a window and a seed."""

from functools import partial

import numpy as np

from factory.connectivity.evidence import Evidence
from factory.connectivity.shape_fit import fit_shapes
from factory.connectivity.triggered import SHUFFLES, Averager, Statistic
from factory.signals.trains import Trains


def height(signal: np.ndarray, trains: Trains, window: int, seed: int) -> Evidence:
    return _shuffled(Averager(signal, window, seed), trains, _height)


def template(signal: np.ndarray, trains: Trains, window: int, seed: int) -> Evidence:
    """The second pass correlates with the mean STA of the surest excitatory trains of the first."""
    averager = Averager(signal, window, seed)
    first = _shuffled(averager, trains, _height).score
    return against_template(averager, trains, find_template(averager, trains, first))


def find_template(averager: Averager, trains: Trains, heights: np.ndarray) -> np.ndarray:
    surest = np.flatnonzero(heights >= min(np.quantile(heights, 0.99), 1 - 1 / SHUFFLES))
    return (averager.averages(trains.only(surest)) * np.sign(heights[surest, None])).mean(axis=0)


def against_template(averager: Averager, trains: Trains, shape: np.ndarray) -> Evidence:
    return _shuffled(averager, trains, partial(_correlation, shape - shape.mean()))


def shape_fit(signal: np.ndarray, trains: Trains, window: int, seed: int) -> Evidence:
    def goodness(averages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, misfits = zip(*(fit_shapes(own, trains.dt_ms) for own in averages), strict=True)
        return -np.array(misfits), np.sign(np.array(found)[:, 0, -1])

    return _shuffled(Averager(signal, window, seed), trains, goodness)


def line(signal: np.ndarray, trains: Trains, window: int, seed: int) -> Evidence:
    """Return the slope of all windows pooled, over its standard error.

    That gives no p-value, since a window's samples are far from independent.
    """
    squared = np.square(signal - signal.mean(dtype=float))
    averages = Averager(signal, window).averages(trains).astype(float)
    mean_square = Averager(squared, window).averages(trains).mean(axis=1) + squared.mean()
    windows = np.array(
        [np.searchsorted(trains[i], len(signal) - window, "right") for i in range(len(trains))]
    )
    lags = np.arange(window) - (window - 1) / 2
    slope = averages @ lags / (lags @ lags)
    variance = mean_square - averages.mean(axis=1) ** 2 - slope**2 * (lags @ lags) / window
    score = slope * np.sqrt(
        (windows * window - 2).clip(0) * (lags @ lags) / window / variance.clip(1e-300)
    )
    return Evidence(score, np.full(len(trains), np.nan), slope * window)


def _shuffled(averager: Averager, trains: Trains, statistic: Statistic) -> Evidence:
    signs, p_value = averager.shuffle_test(trains, statistic)
    return Evidence(
        signs * (1 - p_value), p_value, signs * np.ptp(averager.averages(trains), axis=1)
    )


def _height(averages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    real = averages[:, 0]
    return np.ptp(averages, axis=2), np.sign(np.sum(real - real[:, :1], axis=1))


def _correlation(shape: np.ndarray, averages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.einsum("tsw,w->ts", averages, shape) / averages.std(axis=2).clip(1e-30)
    signs = np.sign(values[:, 0])
    return values * signs[:, None], signs
