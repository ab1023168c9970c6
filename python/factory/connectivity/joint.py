"""The default test: a whitened matched filter, fitted for all the trains together.

A train's input is hidden by the other trains' inputs, and may be mimicked by them. So each train
is tested on what is left once the others' estimated effects are taken away. The recording is cut
into stretches, and what is taken from one stretch is estimated from the others alone. No noise is
then fitted away, and an unconnected train's score stays a standard normal number.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from factory import _core
from factory.connectivity.evidence import Evidence
from factory.connectivity.own_spikes import in_bins
from factory.connectivity.shrinkage import shrink
from factory.connectivity.whitening import INPUT_EDGES, LAGS, Whitener, filtered
from factory.signals.trains import Trains

_MOST_STRETCHES, _SHORTEST_STRETCH_BINS = 24, 1000
_MOST_ROUNDS, _SETTLED = 12, 0.1  # the RMS change of the scores in a round
_GENERIC_RISE_MS, _GENERIC_DECAY_MS = 4.0, 15.0


@dataclass(frozen=True)
class Sums:
    """Two sums (stretches, trains), whose totals' ratio estimates a train's weight."""

    match: np.ndarray
    information: np.ndarray  # also the variance of `match`

    @property
    def scores(self) -> np.ndarray:
        return self.match.sum(axis=0) / np.sqrt(self.information.sum(axis=0))

    @property
    def weights(self) -> np.ndarray:
        return self.match.sum(axis=0) / self.information.sum(axis=0)


class Candidates:
    """The trains, on the voltage's bins. Each stretch has its mean taken away."""

    def __init__(self, trains: Trains, per_bin: int, bins: int) -> None:
        stretches = int(np.clip(bins // _SHORTEST_STRETCH_BINS, 2, _MOST_STRETCHES))
        edges = np.arange(stretches + 1) * bins // stretches
        self._raster = _core.Raster(trains.starts, trains.steps, per_bin, edges.tolist())
        self._firsts, self._lengths = edges[:-1], np.diff(edges)
        self._counts = self._raster.gather(np.ones(bins, np.float32)).astype(float)
        self._pairs = self._raster.count_pairs()

    def drive(self, weights: np.ndarray) -> np.ndarray:
        return self._centred(self._raster.scatter(weights))

    def correlate(
        self, whitener: Whitener, kernel: np.ndarray, taken: np.ndarray | float = 0.0
    ) -> Sums:
        """`taken` are the weights whose effect is no longer in the whitener's errors."""
        output = self._centred(filtered(whitener.pull[::-1], kernel)[::-1])
        overlaps = np.correlate(kernel, kernel, "full")[LAGS - 1 :]
        slope = self._over_spikes(self._means(whitener.weights) * overlaps[0], overlaps)
        # The variance is the filter's output's own, so it holds if the whitening is imperfect.
        products = np.array(
            [output[lag:] @ output[: len(output) - lag] for lag in range(LAGS)], float
        )
        variance = self._over_spikes(self._means(output**2), products)
        return Sums(
            (self._raster.gather(output) + slope * taken) * slope / variance, slope**2 / variance
        )

    def common_kernel(self, pull: np.ndarray) -> np.ndarray:
        """Return the principal component that the trains' STAs share, whatever their signs."""
        sums = self._raster.sum_windows(np.pad(self._centred(pull), (0, LAGS)))
        widths, variances = np.diff(INPUT_EDGES), self._means(pull * pull) @ self._counts + 1e-30
        scores = np.add.reduceat(sums, INPUT_EDGES[:-1], axis=1) / np.sqrt(
            np.outer(variances, widths)
        )
        kernel = np.repeat(np.linalg.eigh(scores.T @ scores)[1][:, -1] / np.sqrt(widths), widths)
        return kernel * np.sign(max(np.cumsum(kernel), key=abs))

    def _over_spikes(self, variances: np.ndarray, by_lag: np.ndarray) -> np.ndarray:
        """Return the variance of a series' sum over each train's spikes. Bursts raise it."""
        correlation = by_lag / (by_lag[0] or 1)
        pairs_by_chance = (self._counts**2 / self._lengths[:, None]).sum(axis=0)
        chance = pairs_by_chance * (2 * correlation.sum() - 1)
        clustering = 1 + (2 * self._pairs @ correlation - chance) / self._counts.sum(axis=0).clip(1)
        return self._counts * variances[:, None] * clustering.clip(0.01) + 1e-30

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._firsts, dtype=float) / self._lengths

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - np.repeat(self._means(values).astype(np.float32), self._lengths)


def joint(signal: np.ndarray, trains: Trains, window: int, seed: int) -> Evidence:
    """This test finds its own window, and draws no random numbers."""
    binned = in_bins(signal, trains.dt_ms)
    bin_ms, windows = trains.dt_ms * binned.shape[1], len(INPUT_EDGES) - 1
    whitener, candidates = Whitener(binned, bin_ms), Candidates(trains, *binned.shape[::-1])
    notes = [f"The neuron's own spikes: {len(whitener.spikes):,}."]
    sums = candidates.correlate(whitener, candidates.common_kernel(whitener.pull))
    # Pure noise has a first component too. Its size is at Marchenko and Pastur's edge.
    edge = (np.sqrt(len(trains)) + np.sqrt(windows)) ** 2
    if np.sum(sums.scores**2) > edge + 10 * np.sqrt(edge):
        sums, drive = _explain_away(whitener, candidates, sums)
        # Each train has had a small say in the kernel that it is tested with.
        scores = sums.scores / (1 + windows / max(np.sum(sums.scores**2) - len(trains), windows))
        peak = _response(whitener.voltage, drive).max()
    else:
        notes.append("The trains show no common response, so a generic one was used.")
        time_ms = np.arange(LAGS) * bin_ms
        generic = np.exp(-time_ms / _GENERIC_DECAY_MS) - np.exp(-time_ms / _GENERIC_RISE_MS)
        sums = candidates.correlate(whitener, np.convolve(generic, whitener.whitening)[:LAGS])
        scores, peak = sums.scores, generic.max()
    p_value = scipy.special.erfc(np.abs(scores) / np.sqrt(2))
    return Evidence(scores, p_value, sums.weights * peak * whitener.scale, notes)


def _explain_away(
    whitener: Whitener, candidates: Candidates, sums: Sums
) -> tuple[Sums, np.ndarray]:
    weights = shrink(sums.match, sums.information)
    drive, moves = candidates.drive(weights), list[tuple]()
    for _ in range(_MOST_ROUNDS):
        whitener.fit(drive)
        before, sums = sums.scores, candidates.correlate(whitener, whitener.kernel, weights)
        if np.sqrt(np.mean((sums.scores - before) ** 2)) < _SETTLED * max(1, before.std() / 2):
            break
        # Trains that fire together would all claim the same residue and overshoot. So the step is
        # the best mix of their proposal and the last step, as in conjugate gradients.
        proposal = shrink(sums.match, sums.information) - weights
        moves = [(proposal, candidates.drive(proposal)), *moves]
        effects = np.array([filtered(own, whitener.kernel) for _, own in moves], float)
        curvature = (effects * whitener.weights) @ effects.T
        sizes = np.linalg.lstsq(curvature, effects @ whitener.pull)[0].tolist()
        step, change = (
            sum(size * move[i] for size, move in zip(sizes, moves, strict=True)) for i in (0, 1)
        )
        weights, drive, moves = weights + step, drive + change, [(step, change)]
    return sums, drive


def _response(voltage: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Return the voltage after a unit of drive, from its level just before."""
    lead, size = 8, scipy.fft.next_fast_len(len(drive) + 2 * LAGS, real=True)
    ours, theirs = (scipy.fft.rfft(x.astype(np.float32), size) for x in (drive, voltage))
    auto, cross = (scipy.fft.irfft(x * ours.conj(), size).astype(float) for x in (ours, theirs))
    auto[0] = auto[0] * 1.001 + 1e-30
    response = scipy.linalg.solve_toeplitz(auto[: LAGS + lead], np.roll(cross, lead)[: LAGS + lead])
    return scipy.ndimage.uniform_filter1d(response[lead:], 5) - response[1:lead].mean()
