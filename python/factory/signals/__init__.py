"""Stimuli, and batched preprocessing of traces."""

from factory.signals.preprocess import (
    count_spikes,
    downsample,
    find_spikes,
    log_compress,
    quantise,
    standardise,
)

__all__ = ["count_spikes", "downsample", "find_spikes", "log_compress", "quantise", "standardise"]
