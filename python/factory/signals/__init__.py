"""Waveforms, and batched kernels: preprocessing, spectra and extracellular potentials."""

from factory.signals.fields import (
    SegmentSum,
    disc_points,
    line_source_weights,
    point_source_weights,
)
from factory.signals.preprocess import (
    count_spikes,
    downsample,
    find_spikes,
    log_compress,
    quantise,
    standardise,
)
from factory.signals.spectra import (
    BAND_CENTRES_HZ,
    band_amplitudes,
    baseline_z_scores,
    convolve_kernels,
    welch,
)
from factory.support.public_calls import offer

__all__ = [
    "BAND_CENTRES_HZ", "SegmentSum", "band_amplitudes", "baseline_z_scores", "convolve_kernels",
    "count_spikes", "disc_points", "downsample", "find_spikes", "line_source_weights",
    "log_compress", "point_source_weights", "quantise", "standardise", "welch",
]  # fmt: skip

globals().update({name: offer(globals()[name], __name__) for name in __all__})
