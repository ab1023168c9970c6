"""The evoked response, analysed as in chapter 3 of Baratham (2021)."""

from dataclasses import dataclass

import numpy as np
import scipy

from factory.engines.circuit.interface import DT_MS, Firing
from factory.models.column.inputs import onsets_ms
from factory.models.column.recipe import ColumnRecipe
from factory.signals import BAND_CENTRES_HZ, band_amplitudes, baseline_z_scores

SHARE_BAND = 31  # 94 Hz
# From each onset. The baseline ends early, because the filters reach some tens of ms ahead.
BASELINE_MS, EPOCH_MS = (-100, -40), (-50, 100)
_HIGH_GAMMA = (BAND_CENTRES_HZ >= 70) & (BAND_CENTRES_HZ <= 170)
_PEAK_MS = 5  # spectra are averaged this far to each side of the peak
_ENVELOPE_MS = 2.5  # the interval at which the filter bank gives its amplitudes
_RIDGE = 0.1  # keeps the regression defined, with three factors that go together and five points
_TRANSIENT_MS = 100  # all cells start at one voltage, and that must not reach the filters
_MARGIN_MS = 200  # the filters take a trace as periodic, so its ends are kept this far apart


@dataclass(frozen=True)
class Response:
    time_ms: np.ndarray  # from the onset
    z_scores: np.ndarray  # (trials, bands, times), of the whole signal
    peak_ms: float  # of the high gamma
    # (parts, bands): each one's amplitude round the peak, over the whole signal's at baseline
    part_spectra: np.ndarray

    @property
    def spectra(self) -> np.ndarray:
        """The z-scores round the peak, as (trials, bands)."""
        return self.z_scores[..., np.abs(self.time_ms - self.peak_ms) <= _PEAK_MS].mean(axis=2)


def shares(part_spectra: np.ndarray) -> np.ndarray:
    return part_spectra[:, SHARE_BAND] / part_spectra[:, SHARE_BAND].sum()


def analyse(recipe: ColumnRecipe, ecog_mv: np.ndarray, parts_mv: np.ndarray) -> Response:
    onsets = onsets_ms(recipe)
    first, margin = round(min(_TRANSIENT_MS, onsets[0] / 2) / DT_MS), round(_MARGIN_MS / DT_MS)
    time_ms = np.arange(BASELINE_MS[0], max(EPOCH_MS[1], recipe.stimulus.length), _ENVELOPE_MS)

    def by_trial(trace_mv: np.ndarray) -> np.ndarray:
        padded = np.pad(trace_mv[first:] - trace_mv[first:].mean(), margin, "symmetric")
        times_ms, amplitudes = band_amplitudes(padded.astype(np.float32), DT_MS)
        places = (onsets[:, None] + time_ms + (margin - first) * DT_MS) / times_ms[1]
        return amplitudes.take(np.rint(places).astype(int), axis=1, mode="clip").swapaxes(0, 1)

    whole, baseline = by_trial(ecog_mv), time_ms < BASELINE_MS[1]
    z_scores = np.nan_to_num(baseline_z_scores(whole, baseline))
    during = (time_ms >= 0) & (time_ms <= recipe.stimulus.length)
    peak_ms = time_ms[during][z_scores[:, _HIGH_GAMMA][..., during].mean(axis=(0, 1)).argmax()]
    near = np.abs(time_ms - peak_ms) <= _PEAK_MS
    amplitudes = np.array([by_trial(part)[..., near].mean(axis=(0, 2)) for part in parts_mv])
    quiet = whole[..., baseline].mean(axis=(0, 2))
    return Response(time_ms, z_scores, float(peak_ms), amplitudes.clip(0) / quiet.clip(1e-30))


def epochs(recipe: ColumnRecipe, traces: np.ndarray, span_ms: tuple[int, int]) -> np.ndarray:
    """Cut (channels, samples) into (trials, channels, samples of the span)."""
    steps = np.rint(onsets_ms(recipe)[:, None] / DT_MS).astype(int)
    steps = steps + np.arange(*(round(edge / DT_MS) for edge in span_ms))
    return traces.take(steps, axis=1, mode="clip").swapaxes(0, 1)


def rates_hz(firing: Firing, labels: np.ndarray, count: int, samples: int) -> np.ndarray:
    """Return (count, samples): the mean rate in each step of the cells with each label."""
    spikes = np.bincount(labels[firing.source] * samples + firing.step, minlength=count * samples)
    cells = np.maximum(np.bincount(labels, minlength=count), 1)
    return spikes.reshape(count, samples) / cells[:, None] * 1000 / DT_MS


def baseline_rates_hz(recipe: ColumnRecipe, rates: np.ndarray) -> np.ndarray:
    span_ms = -min(-BASELINE_MS[0], int(onsets_ms(recipe)[0])), 0
    return epochs(recipe, rates, span_ms).mean(axis=(0, 2))


def smoothed(rates: np.ndarray) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(rates, 1 / DT_MS)


def regress(factors: np.ndarray, magnitudes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the coefficients and R² of a ridge regression on (sources, factors)."""

    def standardised(values: np.ndarray) -> np.ndarray:
        return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-30)

    known = np.isfinite(factors).all(axis=1)
    if known.sum() < 2:
        return np.zeros(factors.shape[1]), 0.0
    x, y = standardised(factors[known]), standardised(magnitudes[known])
    coefficients = np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ y)
    return coefficients, float(1 - np.mean((y - x @ coefficients) ** 2))
