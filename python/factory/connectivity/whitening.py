"""What is left of a voltage once its own past has predicted it.

One weighted regression predicts each bin from the voltage before it, from the neuron's own spikes
and from the estimated input. The residue is white, so a kernel's correlation with it is a matched
filter whose variance is known. Every effect is constant over windows that widen with the lag.
"""

import numpy as np
import scipy

from factory import _core
from factory.connectivity.own_spikes import find_own_spikes, row_means

LAGS = _core.RASTER_LAGS
INPUT_EDGES = np.array([*range(12), *range(12, 24, 2), *range(24, 40, 4), *range(40, LAGS + 1, 8)])
_PAST_EDGES = np.array([1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 33, 49, 65, 97, 129, 193, 257, 513])
_SPIKE_MS, _TREND_MS = 2, 4000
_MOST_ROWS, _BLOCK_BINS, _OUTLIER = 120_000, 2000, 4.0


def filtered(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Filter causally, in single precision."""
    return scipy.signal.oaconvolve(
        values.astype(np.float32, copy=False), kernel.astype(np.float32)
    )[: len(values)]


class Whitener:
    """After a fit, `whitening` filters the voltage and `kernel` the input.

    `pull` is the slope of the log-likelihood in each bin: the error times its weight, but with a
    bound, so that an outlier pulls only so hard.
    """

    def __init__(self, binned: np.ndarray, bin_ms: float) -> None:
        self.spikes = find_own_spikes(binned, bin_ms)
        count, half = len(binned), max(1, round(_SPIKE_MS / bin_ms))
        voltage = row_means(binned)
        self._usable = np.arange(count) >= 8
        for lag in range(-half, half + 1):
            inside = np.clip(self.spikes + lag, 0, count - 1)
            voltage[inside] = voltage[np.maximum(self.spikes - half - 1, 0)]
            self._usable[inside] = False
        voltage = voltage - scipy.ndimage.uniform_filter1d(
            voltage.astype(float), round(_TREND_MS / bin_ms)
        )
        self.scale = voltage.std() or 1.0
        self.voltage = voltage / self.scale
        self._own = np.bincount(self.spikes, minlength=count).astype(np.float32)
        self._phase = _phases(self.spikes, count)
        # Near the threshold a neuron is far from linear.
        self._powers = [np.ones(count, np.float32)]
        for width in (1, 8):
            recent = filtered(self.voltage, np.r_[0, np.ones(width) / width]).clip(-5, 5)
            self._powers += [recent * recent, recent * recent * recent]
        self._rows = np.flatnonzero(self._usable)[:: -(-count // _MOST_ROWS)]
        past = [self._windows(x, _PAST_EDGES) for x in (self.voltage, self._own)]
        self._fixed = np.vstack([*past, *(x[self._rows] for x in self._powers)])
        self.weights, self._trust = self._usable.astype(np.float32), np.ones(len(self._rows))
        for _ in range(2):
            self.fit(None)

    def fit(self, drive: np.ndarray | None) -> None:
        """`drive` is the input in each bin."""
        design = self._fixed
        if drive is not None:
            design = np.vstack([design, self._windows(drive, INPUT_EDGES)])
        root = np.sqrt(self.weights[self._rows] * self._trust)
        design = design * root
        normal = design @ design.T
        normal += np.diag(1e-11 * np.diag(normal) + 1e-30)
        fitted = np.linalg.solve(normal, design @ (self.voltage[self._rows] * root))
        past, own, powers, inputs = np.split(
            fitted, np.cumsum([len(_PAST_EDGES) - 1] * 2 + [len(self._powers)])
        )
        self.whitening = np.r_[1, -np.repeat(past, np.diff(_PAST_EDGES))]
        errors = filtered(self.voltage, self.whitening)
        errors -= filtered(self._own, np.r_[0, np.repeat(own, np.diff(_PAST_EDGES))])
        for factor, power in zip(powers.tolist(), self._powers, strict=True):
            errors -= factor * power
        if drive is not None:
            self.kernel = np.repeat(inputs, np.diff(INPUT_EDGES))
            errors -= filtered(drive, self.kernel)
        self._weigh(errors)
        root = np.sqrt(self.weights)
        self.pull = root * np.clip(root * errors, -_OUTLIER, _OUTLIER)

    def _weigh(self, errors: np.ndarray) -> None:
        """Weigh by the variance, which changes round a spike and as the dye bleaches."""
        squares, usable = errors * errors * self._usable, self._usable
        edges = np.arange(max(1, len(errors) // _BLOCK_BINS)) * _BLOCK_BINS
        by_phase = np.bincount(self._phase, squares) / np.bincount(self._phase, usable).clip(1)
        by_phase = np.maximum(by_phase / (by_phase[0] or 1), 1).astype(np.float32)[self._phase]
        slow = np.add.reduceat(squares / by_phase, edges) / np.add.reduceat(
            usable, edges, dtype=np.int32
        ).clip(1)
        slow = np.maximum(slow, 0.05 * np.median(slow) + 1e-12).astype(np.float32)
        self.weights = usable / (by_phase * np.repeat(slow, np.diff(edges, append=len(errors))))
        self._trust = 1 / np.maximum(
            1, squares[self._rows] * self.weights[self._rows] / _OUTLIER**2
        )

    def _windows(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Sum the values in each window of bins before each row: (windows, rows)."""
        totals = np.concatenate([np.zeros(edges[-1]), np.cumsum(values, dtype=float)])
        return -np.diff([totals[edges[-1] - lag :][self._rows] for lag in edges], axis=0)


def _phases(spikes: np.ndarray, count: int) -> np.ndarray:
    """Label each bin by its lag from the nearest spike, with 0 far from any."""
    phases = np.zeros(count, np.intp)
    for lag in sorted(range(-8, 64), key=abs, reverse=True):
        phases[np.clip(spikes + lag, 0, count - 1)] = 9 + (lag if lag < 8 else 7 + lag // 8)
    return phases
