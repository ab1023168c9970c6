"""The convolutional network of Skaar et al. (2020), on an LFP's spectra, with their sizes."""

from dataclasses import dataclass
from typing import Self

import keras
import numpy as np
import tensorflow as tf
from keras import KerasTensor as Tensor
from keras import layers

from factory.learn.architectures.base import (
    Architecture,
    Outputs,
    Schedule,
    channels_last,
    for_every_kind,
)
from factory.learn.encoders.base import Encoder, Sample
from factory.learn.encoders.spectral import SEGMENT, check_length
from factory.learn.targets import Targets
from factory.signals import welch

_KERNELS, _FILTERS, _DENSE_UNITS = (12, 4, 4), 20, (128, 128)


@dataclass(frozen=True)
class SpectrumEncoder(Encoder):
    """Welch spectra, over the channels' mean total power."""

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        check_length(sample.signal)
        return cls(np.array(len(sample.signal.channels) * (SEGMENT // 2 + 1)))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        _, power = welch(signals, 1, SEGMENT)  # the sampling interval cancels below
        total = power.sum(axis=2, keepdims=True).mean(axis=1, keepdims=True)
        return (power / np.where(total == 0, 1, total)).reshape(len(signals), -1)


def _layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> Outputs:
    x = channels_last(inputs, targets.signal)
    for place, size in enumerate(_KERNELS):
        x = layers.Conv1D(_FILTERS, size, activation="relu", use_bias=False, name=f"conv{place}")(x)
        x = layers.MaxPool1D(2)(x)
    x = layers.Flatten()(x)
    for place, units in enumerate(_DENSE_UNITS):
        x = layers.Dense(units, "relu", name=f"hidden{place}")(x)
    fraction = layers.Dense(len(targets.priors), use_bias=False, name="estimate")(x)
    return {"estimate": 2 * fraction - 1}  # their outputs run from 0 to 1


class SpectralSchedule(Schedule):
    """The authors chose the best epoch on test rows; this chooses it on validation rows."""

    usual_epochs = 400

    def optimiser(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(self.peak_rate, epsilon=1e-8)

    def loss(self, labels: Tensor, outputs: Outputs) -> Tensor:
        return tf.reduce_mean(((outputs["estimate"] - labels) / 2) ** 2)  # on their scale


ARCHITECTURE = Architecture(for_every_kind(SpectrumEncoder), _layers, SpectralSchedule)
