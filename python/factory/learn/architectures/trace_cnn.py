"""The convolutional network of Ben-Shalom et al. (2019), on a cell's whole trace."""

import math
from dataclasses import dataclass
from typing import Self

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
from factory.learn.run import History
from factory.learn.targets import Targets
from factory.signals import log_compress
from factory.support.errors import FactoryError

# The paper gives the kinds of layer and the range of their widths. These lie within it.
_FILTERS, _DENSE_UNITS = (18, 25, 18), (148, 125, 105, 85, 65, 46)
_KERNEL, _POOL, _LEAK, _DROPOUT = 5, 3, 0.3, 0.01
_SHORTEST = 131  # samples that three blocks leave one position of
_OUTPUT_REACH = 1.2  # beyond the labels' 1, which a tanh alone would never reach


@dataclass(frozen=True)
class LogEncoder(Encoder):
    """The paper's preprocessing."""

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        if (signal := sample.signal).samples < _SHORTEST:
            raise FactoryError(
                f"The paper's network needs {_SHORTEST} samples; a trace has {signal.samples}."
            )
        return cls(np.array(len(signal.channels) * signal.samples))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        return log_compress(signals).reshape(len(signals), -1)


def _layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> Outputs:
    x = channels_last(inputs, targets.signal)
    for block, filters in enumerate(_FILTERS):
        for place in range(2):
            x = layers.Conv1D(filters, _KERNEL, name=f"block{block}_conv{place}")(x)
            x = layers.LeakyReLU(_LEAK)(x)
        x = layers.MaxPool1D(_POOL)(x)
    x = layers.Dropout(_DROPOUT, name="flat_dropout")(layers.Flatten()(x))
    for place, units in enumerate(_DENSE_UNITS):
        x = layers.LeakyReLU(_LEAK)(layers.Dense(units, name=f"hidden{place}")(x))
        x = layers.Dropout(_DROPOUT, name=f"hidden{place}_dropout")(x)
    estimate = layers.Dense(len(targets.priors), "tanh", name="estimate")(x)
    return {"estimate": _OUTPUT_REACH * estimate}


class PaperSchedule(Schedule):
    """The cut of the rate, the patience and the gains are those of the authors' later trainer."""

    def loss(self, labels: Tensor, outputs: Outputs) -> Tensor:
        return tf.reduce_mean(tf.abs(outputs["estimate"] - labels))

    def rate(self, history: History, step: int) -> float:
        return super().rate(history, step) * 0.14 ** _plateaus(history, gain=0.003, patience=5)

    def finished(self, history: History) -> bool:
        return super().finished(history) or _plateaus(history, gain=0.0002, patience=20) > 0


def _plateaus(history: History, gain: float, patience: int) -> int:
    """Count how often `patience` epochs passed without the validation error falling by `gain`."""
    best, waited, count = math.inf, 0, 0
    for epoch in history:
        waited += 1
        if epoch["validation_mae"] < best - gain:
            best, waited = epoch["validation_mae"], 0
        elif waited == patience:
            waited, count = 0, count + 1
    return count


ARCHITECTURE = Architecture(for_every_kind(LogEncoder), _layers, PaperSchedule)
