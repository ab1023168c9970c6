"""What voltage imaging makes of a membrane potential. The result is kept in mV."""

from typing import Annotated, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from factory.recipe.schema import Table
from factory.support.randomness import stream

_MS_PER_MINUTE = 60_000


class Imaging(Table):
    """The effects of imaging, in the order in which they are applied."""

    ceiling: bool = False  # each spike's sample takes the neuron's peak voltage
    rise: Annotated[float, Field(ge=0, le=1000)] = 0.0  # ms: the indicator's two time constants
    decay: Annotated[float, Field(ge=0, le=1000)] = 0.0
    snr: Annotated[float, Field(ge=0.01)] | None = None  # spike height over each step's noise
    bleaching: Annotated[float, Field(gt=0)] | None = None  # minutes in which the SNR falls by e
    frame_rate: Annotated[float, Field(ge=10, le=10_000)] | None = None  # Hz
    clip: Annotated[float, Field(ge=50, le=100)] | None = None  # a percentile

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.bleaching and not self.snr:
            raise ValueError("bleaching lowers the SNR, so it needs snr")
        return self

    def noise_mv(self, spike_mv: float, time_ms: np.ndarray | float) -> np.ndarray | float:
        """Return the noise's deviation. As in ΔF/F, bleaching raises only the noise."""
        growth = np.exp(time_ms / (self.bleaching * _MS_PER_MINUTE)) if self.bleaching else 1.0
        return spike_mv / self.snr * growth if self.snr else 0.0

    def clock(self, steps: int, dt_ms: float) -> tuple[int, float]:
        """Return the number of frames, and the ms between them."""
        frame_ms = 1000 / self.frame_rate if self.frame_rate else dt_ms
        return int(steps * dt_ms / frame_ms + 1e-6), frame_ms

    def apply(
        self,
        voltage_mv: np.ndarray,
        spike_steps: np.ndarray,
        span_mv: tuple[float, float],
        dt_ms: float,
        seed: list[int],
    ) -> np.ndarray:
        """Image one neuron's trace. `span_mv` is its resting and its peak voltage."""
        trace, (rest_mv, peak_mv) = voltage_mv.astype(np.float32), span_mv
        if self.ceiling:
            trace[spike_steps] = peak_mv
        for tau_ms in filter(None, (self.rise, self.decay)):
            kept = np.exp(-dt_ms / tau_ms)
            smooth, _ = scipy.signal.lfilter([1 - kept], [1, -kept], trace, zi=[kept * trace[0]])
            trace = smooth.astype(np.float32)
        if self.snr:
            noise = stream(*seed).standard_normal(len(trace))
            noise *= self.noise_mv(
                peak_mv - rest_mv, np.arange(len(trace), dtype=np.float32) * dt_ms
            )
            trace += noise
        if self.frame_rate:  # a frame is the mean over its exposure
            frames, frame_ms = self.clock(len(trace), dt_ms)
            totals = np.concatenate([[0], np.cumsum(trace, dtype=float)])
            edges = np.interp(
                np.arange(frames + 1) * (frame_ms / dt_ms), np.arange(len(totals)), totals
            )
            trace = (np.diff(edges) * (dt_ms / frame_ms)).astype(np.float32)
        if self.clip:
            return np.minimum(trace, np.percentile(trace, self.clip), dtype=np.float32)
        return trace
