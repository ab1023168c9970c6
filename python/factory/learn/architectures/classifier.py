"""The classifier of Skaar (2018): for each parameter, a network that classifies windows of an LFP.

At a width of 256 it has the published sizes.
"""

from dataclasses import dataclass
from typing import Self

import keras
import numpy as np
import tensorflow as tf
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.architectures.base import Architecture, Outputs, Schedule, for_every_kind
from factory.learn.encoders.base import Encoder, Sample
from factory.learn.encoders.spectral import SEGMENT, check_length
from factory.learn.run import History
from factory.learn.targets import Targets

_CLASSES = 8
_HOP = SEGMENT // 2  # samples from one window to the next
# Each block's filters in units of the width, and the kernels of its two convolutions.
_BLOCKS = ((1, (12, 3)), (2, (3, 3)), (2, (3, 3)), (4, (3, 3)))
_DENSE_WIDTHS = (8, 8)
_DECAY, _DECAY_STEPS = 0.9, 200  # of the learning rate


@dataclass(frozen=True)
class WindowEncoder(Encoder):
    """Overlapping windows, each without its mean. A row's windows stay together."""

    # One for all rows, so that the first layer's outputs are not vanishingly small.
    gain: np.ndarray

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        check_length(signal := sample.signal)
        deviations = np.concatenate([rows.std(axis=2).max(axis=1) for rows in sample.batches])
        windows = (signal.samples - SEGMENT) // _HOP + 1
        size = windows * SEGMENT * len(signal.channels)
        return cls(np.array(size), np.array(1 / (np.median(deviations) or 1), np.float32))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(signals, SEGMENT, axis=2)[:, :, ::_HOP]
        centred = self.gain * (windows - windows.mean(axis=3, keepdims=True))
        return centred.transpose(0, 2, 3, 1).reshape(len(signals), -1)


def _layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> Outputs:
    """The estimate is the classes' expected value, averaged over the windows."""
    channels, parameters = len(targets.signal.channels), len(targets.priors)
    windows = ops.reshape(inputs, (-1, SEGMENT, channels))
    each = [_classify(windows, width, f"parameter{number}") for number in range(parameters)]
    windows_per_row = int(encoder.size) // (SEGMENT * channels)
    logits = ops.reshape(ops.stack(each, axis=1), (-1, windows_per_row, parameters, _CLASSES))
    levels = np.linspace(-1, 1, _CLASSES, dtype=np.float32)
    estimate = ops.mean(ops.sum(ops.softmax(logits) * levels, axis=3), axis=1)
    return {"estimate": estimate, "logits": logits}


def _classify(x: Tensor, width: int, owner: str) -> Tensor:
    """Keep Keras's first weights: Skaar's, of 0.001, let no signal through a narrower network."""

    def normalise(x: Tensor, name: str) -> Tensor:
        return layers.BatchNormalization(momentum=0.9, name=f"{name}_norm")(x)

    options = {"activation": "relu", "use_bias": False}
    for block, (factor, kernels) in enumerate(_BLOCKS):
        for place, size in enumerate(kernels):
            name = f"{owner}_block{block}_conv{place}"
            x = layers.Conv1D(factor * width, size, padding="same", name=name, **options)(x)
            x = normalise(x, name)
        x = layers.MaxPool1D(2)(x)
    x = layers.Flatten()(x)
    for place, factor in enumerate(_DENSE_WIDTHS):
        name = f"{owner}_hidden{place}"
        x = layers.Dense(factor * width, name=name, **options)(normalise(x, name))
    return layers.Dense(_CLASSES, name=f"{owner}_logits")(x)


class ClassifierSchedule(Schedule):
    default_rate, usual_epochs = 4e-3, 32

    def optimiser(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.SGD(self.peak_rate, momentum=0.9, nesterov=True)

    def loss(self, labels: Tensor, outputs: Outputs) -> Tensor:
        nearest = tf.cast(tf.round((labels + 1) / 2 * (_CLASSES - 1)), tf.int32)
        true, logs = tf.one_hot(nearest, _CLASSES), tf.nn.log_softmax(outputs["logits"])
        surprise = -tf.reduce_sum(true[:, None] * logs, axis=(2, 3))
        return tf.reduce_mean(surprise)  # each parameter's network gets its own whole loss

    def rate(self, history: History, step: int) -> float:
        done = len(history) * self.steps_per_epoch + step
        return super().rate(history, step) * _DECAY ** (done // _DECAY_STEPS)


ARCHITECTURE = Architecture(for_every_kind(WindowEncoder), _layers, ClassifierSchedule)
