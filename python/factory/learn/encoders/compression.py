"""The encoding of a signal that spans decades, such as counts at a rate from 3 to 300,000.

Whitening has one scale for all rows, so the largest would drown the others. These encoders first
take the inverse sinh, which is a logarithm for large values of either sign and linear near 0.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from factory.learn.encoders.base import Encoder, Sample
from factory.learn.encoders.evoked import EvokedEncoder
from factory.learn.encoders.spikes import StraightEncoder
from factory.learn.encoders.whitening import damped
from factory.models.interface import Signal

_SMALL, _LARGE = 0.05, 0.95  # the quantiles between which a span is measured
# A signal in proportion to a uniform parameter from 0 spans a factor of 19 from row to row.
_WIDE_ROWS = 30
_WIDE_VALUES = 1000  # for a signal that is never negative, and so does not pass through 0
_LEAST_SCALE = 1e-7  # of the large values; float32 holds no more beside them
_RESOLUTION = 1e-4  # of a compressed value, which makes it a relative precision
# Compression magnifies the noise of the small rows, and a network would learn that by heart if it
# were whitened to full size. A signal without noise has next to no variation that this damps.
_DAMPING = 10
_MOST_SAMPLES = 256  # of a row, that are looked at


def compression_scales(signal: Signal, batches: Iterable[np.ndarray]) -> np.ndarray | None:
    """Return the size at which each channel turns logarithmic, or None if none spans decades."""
    # A membrane potential has a narrow range, and ongoing activity is read in logarithms as it is.
    if signal.kind not in ("trace", "evoked"):
        return None
    stride = -(-signal.samples // _MOST_SAMPLES)
    values = np.concatenate([batch[:, :, ::stride].astype(float) for batch in batches])
    scales, is_wide = zip(*map(_scale_of, values.swapaxes(0, 1)), strict=True)
    return np.array(scales, np.float32) if any(is_wide) else None


def _scale_of(values: np.ndarray) -> tuple[float, bool]:
    """Return the scale for one channel's (rows, samples), and whether it spans decades."""
    if not values.any():
        return 1.0, False
    rows = values[values.any(axis=1)]
    sizes = np.sqrt(np.mean(rows**2, axis=1))
    small_row, large_row = np.quantile(sizes, [_SMALL, _LARGE])
    small, large = np.quantile(np.abs(rows[rows != 0]), [_SMALL, _LARGE])
    if values.min() >= 0 and large > _WIDE_VALUES * small:
        return max(small, _LEAST_SCALE * large), True
    if large_row > _WIDE_ROWS * small_row:
        smallest = rows[sizes <= small_row]
        return max(np.median(np.abs(smallest[smallest != 0])), _LEAST_SCALE * large), True
    return large, False  # which leaves this channel nearly linear


def compress(signals: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Compress (rows, channels, samples), with a scale for each channel."""
    return np.arcsinh(signals / scales[:, None])


def as_compressed(signal: Signal) -> Signal:
    """Return the signal with the resolution that it has once it is compressed."""
    return replace(signal, dtype="<i4", scale=_RESOLUTION)


@dataclass(frozen=True)
class Compressing(Encoder):
    """An encoder that compresses the signal, and hands it to the next of its bases."""

    scales: np.ndarray
    needs = "scales"

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        scales = np.asarray(sample.scales)
        batches = (compress(signals, scales) for signals in sample.batches)
        sample = replace(sample, signal=as_compressed(sample.signal), batches=batches)
        inner = cls._inner().fit(sample)
        if isinstance(inner, StraightEncoder):
            inner = replace(inner, trace_whitening=damped(inner.trace_whitening, _DAMPING))
        return cls(**inner.arrays(), scales=scales)

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        return self._inner().__call__(self, compress(signals, self.scales))

    @classmethod
    def _inner(cls) -> Any:
        return cls.__bases__[-1]


@dataclass(frozen=True)
class CompressedTraceEncoder(Compressing, StraightEncoder):
    """The compressed encoding of a trace without spikes."""


@dataclass(frozen=True)
class CompressedEvokedEncoder(Compressing, EvokedEncoder):
    """The compressed encoding of a response to repeated stimuli."""
