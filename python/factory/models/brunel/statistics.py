"""The numbers that Skaar (2018) and Skaar et al. (2020) describe a run by. NaN where undefined."""

import math

import numpy as np

from factory.models.protocols import Raster
from factory.signals import welch

CV_NEURONS = 1000
_CORRELATION_NEURONS, _CORRELATION_BIN_MS = 500, 3.0
_SEGMENT = 300  # samples in each of the segments of a Welch spectrum


def mean_cv(spikes: Raster) -> float:
    """Average the intervals' coefficient of variation over the neurons with three spikes."""
    order = np.argsort(spikes.neuron, kind="stable")
    same = np.diff(spikes.neuron[order]) == 0
    owners, intervals_ms = spikes.neuron[order][1:][same], np.diff(spikes.time_ms[order])[same]
    counts = np.bincount(owners)
    if not (enough := counts >= 2).any():
        return np.nan
    mean, square = (np.bincount(owners, intervals_ms**k)[enough] / counts[enough] for k in (1, 2))
    return float(np.mean(np.sqrt(np.maximum(square - mean**2, 0)) / mean))


def mean_correlation(spikes: Raster, neurons: np.ndarray, start_ms: float, stop_ms: float) -> float:
    """Average Pearson's correlation of binned counts over pairs of neurons that vary."""
    chosen = neurons[:: math.ceil(len(neurons) / _CORRELATION_NEURONS)]
    bins = int((stop_ms - start_ms) / _CORRELATION_BIN_MS)
    places = np.floor((spikes.time_ms - start_ms) / _CORRELATION_BIN_MS + 1e-9).astype(np.int64)
    kept = np.isin(spikes.neuron, chosen) & (places >= 0) & (places < bins)
    if not kept.any():
        return np.nan
    cells, counts = np.unique(
        spikes.neuron[kept].astype(np.int64) * bins + places[kept], return_counts=True
    )
    owners, places = np.divmod(cells, bins)
    variance = np.bincount(owners, counts**2) / bins - (np.bincount(owners, counts) / bins) ** 2
    if (varying := int((variance > 1e-12).sum())) < 2:
        return np.nan
    # The variance of a sum of standardised trains is the sum of all their correlations.
    scaled = counts / np.sqrt(np.where(variance > 1e-12, variance, np.inf))[owners]
    return float((np.bincount(places, scaled, bins).var() - varying) / (varying * (varying - 1)))


def spectral_entropy(trace: np.ndarray, dt_ms: float) -> float:
    power = welch(trace, dt_ms, min(_SEGMENT, len(trace)))[1]
    shares = power[power > 0] / power.sum()
    return float(-np.sum(shares * np.log(shares))) if len(shares) else np.nan
